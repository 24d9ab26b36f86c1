package main

import (
	"fmt"
	"log"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"time"
)

// A trial is one row of the table, not yet run.
type trial struct {
	name, beside string
	aim          aims
	run          func() figures
}

type aims struct{ Portable, IFMA aim }

// An aim is the least ratio that is wanted, or zero.
type aim float64

func (a aim) String() string {
	if a == 0 {
		return "–"
	}
	return fmt.Sprintf("≥ %g×", float64(a))
}

// withinTenPercent is for a cost that may be a tenth above the other.
var withinTenPercent = aims{0.91, 0.91}

// Figures are two costs, and how many times less ours is.
type figures struct {
	Ours, Theirs, Ratio float64
	Unit                string
}

type row struct {
	Name, Beside string
	Aim          aims
	figures
}

func (r row) cells(a aim) string {
	missed := ""
	if r.Ratio < float64(a) {
		missed = " (missed)"
	}
	return fmt.Sprintf("%.1f / %.1f %s | %.2f×%s | %s", r.Ours, r.Theirs, r.Unit, r.Ratio, missed, a)
}

func measure(trials []trial, only *regexp.Regexp) (rows []row) {
	for _, t := range trials {
		if only.MatchString(t.name) {
			log.Printf("timing %s beside %s", t.name, t.beside)
			runtime.GOMAXPROCS(1)
			runtime.GC()
			rows = append(rows, row{t.name, t.beside, t.aim, t.run()})
		}
	}
	return rows
}

// A side does one round of work and returns its cost, in microseconds an item.
type side func(round int) float64

// alternate runs the two sides by turns, so that both meet the same noise, and
// returns the medians.
func alternate(rounds int, ours, theirs side) figures {
	var a, b, ratios []float64
	for round := range rounds {
		x, y := ours(round), theirs(round)
		a, b, ratios = append(a, x), append(b, y), append(ratios, y/x)
	}
	return figures{median(a), median(b), median(ratios), "µs"}
}

func median(xs []float64) float64 {
	slices.Sort(xs)
	return xs[len(xs)/2]
}

// roundTime is long enough for a round to pay its share of garbage collection.
const roundTime = 50 * time.Millisecond

// repeated is a side that calls work, which handles n items, for a round's time.
func repeated(clock func() time.Duration, n int, work func()) side {
	work() // earns the tables
	return func(int) float64 {
		start, items := clock(), 0
		for ; clock()-start < roundTime; items += n {
			work()
		}
		return microseconds(clock()-start, items)
	}
}

// once is a side whose work on n items is not to be repeated.
func once(n int, work func(round int)) side {
	return func(round int) float64 {
		start := cpuTime()
		work(round)
		return microseconds(cpuTime()-start, n)
	}
}

func microseconds(d time.Duration, items int) float64 { return d.Seconds() * 1e6 / float64(items) }

// cpuTime counts all threads of the process, the garbage collector's included.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

var started = time.Now()

func wallTime() time.Duration { return time.Since(started) }
