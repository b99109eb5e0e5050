// Inspect looks into a store, which another process may have open.
//
//	inspect stats DIR
//	inspect dump [flags] DIR
//	inspect verify DIR
//	inspect repair DIR
//
// It exits with 0 if all is well, 1 if it met damage, 2 for bad usage and 3 for any
// other error.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"

	"github.com/millrace/millrace"
)

const usage = `usage: inspect COMMAND [flags] DIR

  stats    print the queues, the groups and the totals, as JSON
  dump     print messages, as JSON Lines; "inspect dump -h" lists its flags
  verify   check every record and index entry, and change nothing
  repair   give up damaged messages, so that readers get past them; the store must be closed

The exit status is 0 if all is well, 1 for damage, 2 for bad usage and 3 for any other error.
`

var errUsage = errors.New("bad usage")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) (status int) {
	err := dispatch(ctx, args, stdout, stderr)
	switch {
	case err == nil || errors.Is(err, flag.ErrHelp):
		return 0
	case errors.Is(err, millrace.ErrCorrupt):
		status = 1
	case errors.Is(err, errUsage):
		status = 2
	default:
		status = 3
	}
	fmt.Fprintln(stderr, "inspect:", err)
	return status
}

func dispatch(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	command := ""
	if len(args) > 0 && args[0] != "" && args[0][0] != '-' {
		command, args = args[0], args[1:]
	}
	flags := flag.NewFlagSet(command, flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() { fmt.Fprint(stderr, usage); flags.PrintDefaults() }
	var d dumper
	if command == "dump" {
		d.define(flags)
	}
	// Flags may come before the directory or after it.
	var dirs []string
	for len(args) > 0 {
		if err := flags.Parse(args); err != nil {
			return fmt.Errorf("%w: %w", errUsage, err)
		}
		if args = flags.Args(); len(args) > 0 {
			dirs, args = append(dirs, args[0]), args[1:]
		}
	}
	if len(dirs) != 1 {
		flags.Usage()
		return fmt.Errorf("%w: give a command and one directory", errUsage)
	}

	switch command {
	case "stats":
		return look(dirs[0], func(s *millrace.Store) error { return printJSON(stdout, statsOf(s)) })
	case "dump":
		return look(dirs[0], func(s *millrace.Store) error { return d.dump(ctx, s, stdout, stderr) })
	case "verify":
		return report(ctx, millrace.Verify, dirs[0], stdout, stderr)
	case "repair":
		return report(ctx, millrace.Repair, dirs[0], stdout, stderr)
	}
	flags.Usage()
	return fmt.Errorf("%w: %q is no command", errUsage, command)
}

func look(dir string, use func(*millrace.Store) error) error {
	s, err := millrace.Open(dir, &millrace.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	return errors.Join(use(s), s.Close())
}

// stats leaves out the counts since Open, which for this process are all zero.
type stats struct {
	LogFirst, LogEnd, DiskBytes                int64
	Segments                                   int
	PendingDelays, PendingRetries, DeadLetters int64
	Queues                                     []millrace.QueueStats
	Groups                                     []millrace.GroupStats
}

func statsOf(store *millrace.Store) stats {
	s := store.Stats()
	return stats{s.LogFirst, s.LogEnd, s.DiskBytes, s.Segments, s.PendingDelays, s.PendingRetries, s.DeadLetters, s.Queues, s.Groups}
}

func printJSON[T stats | millrace.Report](w io.Writer, v T) error {
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	return out.Encode(v)
}

func report(ctx context.Context, check func(context.Context, string) (millrace.Report, error), dir string, stdout, stderr io.Writer) error {
	shown := time.Now()
	r, err := check(millrace.WithProgress(ctx, func(done, total int64) {
		if time.Since(shown) >= time.Second {
			shown = time.Now()
			fmt.Fprintf(stderr, "%d of %d MB\n", done/1e6, total/1e6)
		}
	}), dir)
	if err != nil && !errors.Is(err, millrace.ErrCorrupt) {
		return err
	}
	return errors.Join(err, printJSON(stdout, r))
}
