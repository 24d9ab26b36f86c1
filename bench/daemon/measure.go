package main

import (
	"bytes"
	"fmt"
	"log"
	"os"
	"slices"
	"time"
)

// A comparison is two figures in one unit, and the first over the second.
type comparison struct{ ours, theirs, ratio float64 }

// alternate runs the two sides by turns, so that both meet the same noise, and
// returns the medians.
func alternate(rounds int, ours, theirs func() float64) comparison {
	var a, b, ratios []float64
	for range rounds {
		x, y := ours(), theirs()
		a, b, ratios = append(a, x), append(b, y), append(ratios, x/y)
	}
	return comparison{median(a), median(b), median(ratios)}
}

func median(xs []float64) float64 {
	slices.Sort(xs)
	return xs[len(xs)/2]
}

func milliseconds(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds() * 1000
}

// An aim describes a limit, and says if a figure misses it.
type aim func(float64) string

func atLeast(limit float64) aim {
	return func(x float64) string { return fmt.Sprintf("≥ %g×%s", limit, missed(x < limit)) }
}

func atMost(limit float64, unit string) aim {
	return func(x float64) string { return fmt.Sprintf("≤ %g%s%s", limit, unit, missed(x > limit)) }
}

func noAim(float64) string { return "–" }

func missed(is bool) string {
	if is {
		return " (missed)"
	}
	return ""
}

// The formats of figures.
const (
	perSecond = "%.0f/s"
	inMS      = "%.2f ms"
	inMiB     = "%.0f MiB"
)

func (b *bench) compare(name, beside, format string, c comparison, want aim) {
	b.row("| %s | "+format+" | %s | "+format+" | %.2f× | %s |\n", name, c.ours, beside, c.theirs, c.ratio, want(c.ratio))
}

func (b *bench) single(name, format string, x float64, want aim) {
	b.row("| %s | "+format+" | | | | %s |\n", name, x, want(x))
}

func (b *bench) row(format string, cells ...any) {
	log.Printf(format, cells...)
	fmt.Fprintf(&b.table, format, cells...)
}

// peakMiB returns a process's peak resident memory, or zero where there is no /proc.
func peakMiB(pid int) (kib float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range bytes.Lines(status) {
		if _, err := fmt.Sscanf(string(line), "VmHWM: %g kB", &kib); err == nil {
			return kib / 1024
		}
	}
	return 0
}
