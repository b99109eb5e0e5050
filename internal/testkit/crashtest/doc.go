// Package crashtest has no code but its tests, which crash the real store: on a
// simulated disk, by killing a process, and on real file systems that lose power
// or fill up. docs/durability.md has the commands.
package crashtest
