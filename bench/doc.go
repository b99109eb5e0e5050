// Package bench has no code but its benchmarks:
//
//	go test -bench . ./bench
//
// They write under the system's temporary directory, which should be on a real
// disk. bench/peers, a module of its own, compares millrace with other stores.
package bench
