package main

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/warrant-ca/wcad/internal/parallel"
	"github.com/warrant-ca/wcad/provenance"
)

// An expense is one command's CPU time for each call, and its peak memory.
type expense struct{ microseconds, mebibytes float64 }

// printWitnessTable prints the table of docs/witness.md. One real run, through a
// WAL-2 layer, is exported when it has a tenth of its calls and again at its end.
func printWitnessTable(wcad string) {
	const short, long = 10_000, 100_000
	s := newSite(nil)
	defer s.close()
	root := filepath.Join(s.dir, "root.json")
	check(os.WriteFile(root, must(s.root.MarshalJSON()), 0o600))

	names := []string{"export", "verify", "verify --root"}
	costs, made := map[int][]expense{}, 0
	for _, calls := range []int{short, long} {
		log.Printf("timing a run of %d calls", calls)
		parallel.For(calls-made, agents, func(i int) {
			request := provenance.NewRequest(s.source.Credential.Source().SourceID, fmt.Append(nil, "GET /interactions?drug=", made+i))
			request.Run = "long"
			must(s.layer.As(s.tokens[0]).Call(context.Background(), request))
		})
		made = calls
		bundle := filepath.Join(s.dir, fmt.Sprint("bundle", calls))
		for _, args := range [][]string{
			{"export", "--dir", s.dir, "--run", "long", "--out", bundle}, {"verify", bundle}, {"verify", bundle, "--root", root, "--offline"},
		} {
			costs[calls] = append(costs[calls], witnessCost(wcad, calls, args))
		}
	}
	fmt.Printf("%s, %d cores, %s %s/%s\n\n", processor(), runtime.NumCPU(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	fmt.Println("| `wcad witness` | CPU a call, 10,000 calls | 100,000 calls | Ratio | Aim | Peak memory |\n|---|--:|--:|--:|--:|--:|")
	for i, name := range names {
		a, b := costs[short][i], costs[long][i]
		ratio := b.microseconds / a.microseconds
		fmt.Printf("| `%s` | %.0f µs | %.0f µs | %.2f×%s | ≤ 1.25× | %.0f MiB |\n",
			name, a.microseconds, b.microseconds, ratio, map[bool]string{true: " (missed)"}[ratio > 1.25], b.mebibytes)
	}
}

func witnessCost(wcad string, calls int, args []string) expense {
	cmd := exec.Command(wcad, append(append([]string{"witness"}, args...), "--json")...) //nolint:gosec // the user names the binary
	if out, err := cmd.CombinedOutput(); err != nil || !bytes.Contains(out, fmt.Appendf(nil, `"calls":%d,`, calls)) {
		log.Panicf("witness %s: %v: %s", args[0], err, out)
	}
	peak := float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) / 1024
	if runtime.GOOS == "darwin" { // which counts bytes
		peak /= 1024
	}
	return expense{microseconds(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime(), calls), peak}
}
