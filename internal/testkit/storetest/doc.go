// Package storetest has no code but its tests, which use a store as a program
// does. Package crashtest has those that crash one.
package storetest
