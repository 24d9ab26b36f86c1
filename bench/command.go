package main

import (
	"bufio"
	"bytes"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// The command's input is this many distinct warrants, over and over. It keeps
// no verdicts, so a repeat costs what a new warrant does.
const distinctWarrants = 10_000

// A cost is what one run of the command took, from start to exit.
type cost struct {
	cpu     time.Duration
	peakMiB float64 // zero where there is no /proc
}

// runVerify pipes n warrants through `wcad verify`, and checks that all pass.
func (w workload) runVerify(wcad string, n int) (c cost) {
	folder := must(os.MkdirTemp("", "wcad-bench"))
	defer func() { check(os.RemoveAll(folder)) }()
	root := filepath.Join(folder, "root.json")
	check(os.WriteFile(root, must(w.root.MarshalJSON()), 0o600))
	var lines []byte
	for _, certificate := range w.warrants {
		lines = append(certificate.AppendJSON(lines), '\n')
	}

	cmd := exec.Command(wcad, "verify", "--root", root, "--offline", "--json") //nolint:gosec // the user names the binary
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	input, output := must(cmd.StdinPipe()), bufio.NewScanner(must(cmd.StdoutPipe()))
	check(cmd.Start())
	peak := make(chan float64, 1)
	go func() {
		defer input.Close()
		for range n / len(w.warrants) {
			if _, err := input.Write(lines); err != nil {
				break // Wait reports why
			}
		}
		peak <- peakMiB(cmd.Process.Pid)
	}()
	for output.Scan() {
		if bytes.Contains(output.Bytes(), []byte(`"ok":true`)) {
			n--
		}
	}
	c.peakMiB = <-peak
	if err := cmd.Wait(); err != nil {
		log.Panicf("%s: %v: %s", wcad, err, &complaints)
	}
	expect(n == 0)
	c.cpu = cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return c
}

// peakMiB asks while the process lives: the figure that wait(2) gives would
// include this process's own memory.
func peakMiB(pid int) (kib float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range bytes.Lines(status) {
		if _, err := fmt.Sscanf(string(line), "VmHWM: %g kB", &kib); err == nil {
			return kib / 1024
		}
	}
	return 0
}

func (a algorithm) command(wcad string) figures {
	const n = 100_000
	w := newWorkload(a.newKey, busySources, distinctWarrants)
	digests := make([]warrant.Digest, 4*batchSize)
	for i := range digests {
		digests[i] = w.warrants[i].Attestation.Digest()
	}
	return alternate(3,
		func(int) float64 { return microseconds(w.runVerify(wcad, n).cpu, n) },
		once(len(digests), func(int) {
			for i, d := range digests {
				libraryVerify(w.keys[i], d, w.warrants[i].Attestation.Signature)
			}
		}))
}

func (a algorithm) memory(wcad string) figures {
	w := newWorkload(a.newKey, busySources, distinctWarrants)
	long, short := w.runVerify(wcad, 1_000_000).peakMiB, w.runVerify(wcad, 100_000).peakMiB
	if long == 0 {
		return figures{Unit: "(needs /proc)"}
	}
	return figures{long, short, short / long, "MiB"}
}
