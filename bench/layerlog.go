package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// logVerify pipes a log through `wcad log verify`, and holds the command's whole
// CPU time against one library verification for each delivered call. The library
// is timed between parts of the log, so that both meet the same noise.
func (w workload) logVerify(wcad string, entries int, env ...string) (_ figures, peak float64) {
	folder := must(os.MkdirTemp("", "wcad-bench"))
	defer func() { check(os.RemoveAll(folder)) }()
	root := filepath.Join(folder, "root.json")
	check(os.WriteFile(root, must(w.root.MarshalJSON()), 0o600))

	cmd := exec.Command(wcad, "log", "verify", "--root", root, "--offline", "--json") //nolint:gosec // the user names the binary
	var output bytes.Buffer
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), env...), &output, &output
	input := must(cmd.StdinPipe())
	check(cmd.Start())

	const sample = 200
	digests := make([]warrant.Digest, sample)
	for i := range digests {
		digests[i] = w.warrants[i].Attestation.Digest()
	}
	var library []float64
	chain := logWriter{out: bufio.NewWriterSize(input, 1<<20)}
	for range entries / 2 / len(w.warrants) {
		for _, certificate := range w.warrants {
			chain.call(certificate)
		}
		library = append(library, once(sample, func(int) {
			for i, d := range digests {
				libraryVerify(w.keys[i], d, w.warrants[i].Attestation.Signature)
			}
		})(0))
	}
	peak = peakMiB(cmd.Process.Pid)
	chain.close(input)
	if err := cmd.Wait(); err != nil || !bytes.Contains(output.Bytes(), fmt.Appendf(nil, `"warranted":%d,`, entries/2)) {
		log.Panicf("%s: %v: %s", wcad, err, &output)
	}
	ours, theirs := microseconds(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime(), entries/2), median(library)
	return figures{ours, theirs, theirs / ours, "µs"}, peak
}

// A logWriter writes entries as a layer does. A failed write shows in the command's verdict.
type logWriter struct {
	out  *bufio.Writer
	last warrant.LogEntry
}

func (l *logWriter) call(c *warrant.Certificate) {
	a, now := &c.Attestation, time.Now().UTC().Format(time.RFC3339Nano)
	l.append(warrant.LogEntry{Query: a.Query, SourceID: a.SourceID,
		Context: fmt.Appendf(nil, `{"agent_id":%q,"event":"request","logged_at":%q,"nonce":"%x"}`, a.AgentID, now, a.Nonce)})
	l.append(warrant.LogEntry{Query: a.Query, SourceID: a.SourceID, Response: a.Response, Signature: a.Signature, Timestamp: a.Timestamp, Warrant: c,
		Context: fmt.Appendf(nil, `{"agent_id":%q,"event":"delivered","logged_at":%q,"request":%d,"wal":2,"warrant":0.9}`, a.AgentID, now, l.last.SequenceNumber)})
}

func (l *logWriter) append(e warrant.LogEntry) {
	e.SequenceNumber, e.PreviousHash = l.last.SequenceNumber+1, l.last.EntryHash
	e.EntryHash = must(e.Digest())
	_, _ = l.out.Write(append(e.AppendJSON(l.out.AvailableBuffer()), '\n'))
	l.last = e
}

func (l *logWriter) close(pipe io.Closer) { _, _ = l.out.Flush(), pipe.Close() }
