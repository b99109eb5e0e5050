// Package testkit has no code. Below it is all that tests need and the product does not:
//
//   - check: assertions, and ways to damage a file
//   - simdisk: a disk in memory that can lose power
//   - rig: a store's rooms on such a disk, for the tests of one room
//   - samples: stores that RocketMQ wrote
//   - storetest, crashtest: the tests of the store as a whole
package testkit
