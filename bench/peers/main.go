//go:build linux

// Command peers runs the same loads on millrace and on other Go stores, in turn
// and for several rounds, and prints the medians as Markdown.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"
)

func main() {
	dir := flag.String("dir", ".", "where to make the stores; it should be on a real disk with 12 GB free")
	rounds := flag.Int("rounds", 5, "how often to run each load on each store")
	only := flag.String("run", "", "run only the loads whose name matches this regular expression")
	chart := flag.String("chart", "", "write a chart to this SVG file")
	flag.DurationVar(&runTime, "time", time.Second, "how long each timed run lasts")
	one := flag.String("one", "", "run only this load and store, once, and print the figure; for the command's own use")
	flag.Parse()
	log.SetFlags(0)
	var err error
	if *one != "" {
		err = runOne(*dir, *one)
	} else {
		err = run(*dir, *rounds, *only, *chart)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(dir string, rounds int, only, chart string) error {
	pattern, err := regexp.Compile(only)
	if err != nil {
		return err
	}
	loads := slices.DeleteFunc(allLoads(), func(l *load) bool { return !pattern.MatchString(l.name) })
	if rounds < 1 || len(loads) == 0 {
		return errors.New("nothing to run: see -rounds and -run")
	}
	for round := range rounds {
		for _, l := range loads {
			for i := range l.entrants {
				// Each round starts with another, so that none is always the first.
				e := &l.entrants[(i+round)%len(l.entrants)]
				value, err := measure(dir, runName(l, e))
				if err != nil {
					return fmt.Errorf("%s, %s: %w", l.name, e.name, err)
				}
				e.values = append(e.values, value)
				log.Printf("round %d of %d: %s: %s: %s %s", round+1, rounds, l.name, e.name, format(value), l.unit)
			}
		}
	}
	fmt.Print(tables(loads))
	if chart == "" {
		return nil
	}
	return os.WriteFile(chart, []byte(drawChart(loads)), 0o644)
}

func runName(l *load, e *entrant) string { return l.name + ": " + e.name }

func runOne(dir, name string) error {
	for _, l := range allLoads() {
		for _, e := range l.entrants {
			if runName(l, &e) != name {
				continue
			}
			value, err := e.run(dir)
			fmt.Print(value)
			return err
		}
	}
	return fmt.Errorf("there is no run %q", name)
}

// runApart uses a process of its own, so that no store pays for the heap that another has left.
func runApart(dir, name string) (float64, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	child := exec.Command(self, "-dir", dir, "-time", runTime.String(), "-one", name)
	child.Stderr = os.Stderr
	figure, err := child.Output()
	if err != nil {
		return 0, err
	}
	return strconv.ParseFloat(string(figure), 64)
}

// measure gives a run a new directory and a quiet machine.
func measure(parent, name string) (float64, error) {
	dir, err := os.MkdirTemp(parent, "peers-")
	if err != nil {
		return 0, err
	}
	value, err := runApart(dir, name)
	err = errors.Join(err, os.RemoveAll(dir))
	syscall.Sync()
	return value, err
}
