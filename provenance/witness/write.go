package witness

import (
	"bufio"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"lukechampine.com/blake3"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/provenance/internal/record"
)

// protocolVersion goes in cogitator_version. It is not wcad's own version, so that
// a run has one root whichever release exports it.
const protocolVersion = "1.0.0"

// A run is the content of a bundle. Export and a replay fill it by the same methods.
type run struct {
	meta   meta
	rates  chaos.Rates
	steps  []step
	items  []*item
	issues []Issue
	spool  *spool // nil if no item's response is in one
}

var errTooLarge = errors.New("the run is too large for a bundle, whose files have less than 2 GiB each")

type step struct {
	provenance.Step
	calls int // how many of the run's items are its own
}

func (r *run) addStep(s provenance.Step) { r.steps = append(r.steps, step{Step: s}) }

// addCall puts a call under the agent's latest step. Until there is one, each has its own.
func (r *run) addCall(it *item) {
	if n := len(r.steps); n == 0 || r.steps[n-1].Role == record.Unreported {
		r.addStep(provenance.Step{Role: record.Unreported})
	}
	it.step, it.index = uint64(len(r.steps)-1), uint64(len(r.items))
	r.steps[it.step].calls++
	r.items = append(r.items, it)
}

// object returns the entry, and leaves its hash in computed.
func (r *run) object(it *item) (_ []byte, err error) {
	response := it.response
	if it.spooled != (extent{}) {
		if response, err = r.spool.get(it.spooled); err != nil {
			return nil, err
		}
	}
	o := canon.Object{"step": number(it.step), "tool_call_idx": number(it.index), "tool_name": canon.String(it.tool), "request": it.request}
	if it.list == realCalls() {
		o["response"], o["chaos_fault"] = response, nullable(it.fault)
	} else {
		o["disposition"], o["rule_id"], o["reason"] = canon.String(it.disposition), nullable(it.rule), nullable(it.reason)
	}
	it.computed = it.list.sign(o)
	return o.Join(), nil
}

// An output takes a file's text until its first error.
type output struct {
	w   *bufio.Writer
	err error
}

func (o *output) put(parts ...[]byte) {
	for i := 0; o.err == nil && i < len(parts); i++ {
		_, o.err = o.w.Write(parts[i])
	}
}

func (o *output) text(s string) { o.put([]byte(s)) }

func comma(i int) []byte { return []byte(",")[:min(i, 1)] }

func (r *run) writeTrace(out *output) {
	out.text("[")
	items := r.items
	for i, s := range r.steps {
		requests := []byte("[")
		for j, it := range items[:s.calls] {
			requests = append(append(requests, comma(j)...), canon.Object{"tool_name": canon.String(it.tool), "arguments": it.request}.Join()...)
		}
		items = items[s.calls:]
		out.put(comma(i), canon.Object{
			"step": number(uint64(i)), "role": canon.String(s.Role), "thought": canon.String(s.Thought), "action": canon.String(s.Action),
			"is_final": fmt.Append(nil, s.Final), "tool_requests": append(requests, ']'),
		}.Join())
	}
	out.text("]")
}

func (r *run) writeTranscript(out *output) {
	out.text("{")
	for _, l := range []list{realCalls(), phantomCalls()} {
		out.text(`"` + l.name + `":[`)
		n := 0
		for _, it := range r.items {
			if it.list == l && out.err == nil {
				var entry []byte
				entry, out.err = r.object(it)
				out.put(comma(n), entry)
				n++
			}
		}
		out.text("],")
	}
	out.text(fmt.Sprintf(`"policy_digest":%s,"schema_version":%d}`, nullable(r.meta.policyDigest), schemaVersion))
}

// chaosProfile is chaos_profile.json, after the reference implementation's.
type chaosProfile struct {
	SchemaVersion   int         `json:"schema_version"`
	ScheduleVersion int         `json:"schedule_version"`
	Enabled         bool        `json:"enabled"`
	Profile         string      `json:"profile"`
	Seed            json.Number `json:"seed,string"`
	Rates           chaos.Rates `json:"rates"`
}

type driftReport struct {
	SchemaVersion int     `json:"schema_version"`
	Drifted       bool    `json:"drifted"`
	Issues        []Issue `json:"issues"`
}

// emit hands each of the eight files to create. It returns the hashes of the six, and the root.
func (r *run) emit(create func(name string, fill func(io.Writer) error) error) (hashes map[string]string, _ Summary, _ error) {
	profile := chaosProfile{1, chaos.Version, false, "none", json.Number(number(r.meta.seed)), r.rates}
	if r.rates != (chaos.Rates{}) {
		profile.Enabled, profile.Profile = true, "custom"
	}
	chaosText, chaosErr := canon.Marshal(profile)
	driftText, driftErr := canon.Marshal(driftReport{schemaVersion, r.issues != nil, append([]Issue{}, r.issues...)})
	err := cmp.Or(chaosErr, driftErr)
	file := func(name string, fill func(*output)) string {
		h := &boundedHash{Hasher: blake3.New(32, nil)}
		if err == nil {
			err = create(name, func(w io.Writer) error {
				out := &output{w: bufio.NewWriterSize(io.MultiWriter(h, w), 1<<20)}
				fill(out)
				return cmp.Or(out.err, out.w.Flush())
			})
		}
		return hex.EncodeToString(h.Sum(nil))
	}
	fixed := func(text []byte) func(*output) { return func(out *output) { out.put(text) } }

	hashes = map[string]string{
		metaFile: file(metaFile, fixed(r.meta.json())), chaosFile: file(chaosFile, fixed(chaosText)), driftFile: file(driftFile, fixed(driftText)),
		traceFile: file(traceFile, r.writeTrace), transcriptFile: file(transcriptFile, r.writeTranscript),
	}
	s := Summary{RunID: r.meta.runID, AgentID: r.meta.agentID, PolicyDigest: r.meta.policyDigest}
	hashes[chainFile] = file(chainFile, func(out *output) { // after the transcript, which computes them
		for _, it := range r.items {
			if out.text(it.computed + "\n"); it.list == realCalls() {
				s.Calls++
			}
		}
	})
	manifest, root := seal(hashes)
	file(manifestFile, fixed(manifest))
	file(rootFile, fixed([]byte(root+"\n")))
	s.Root, s.Phantoms = root, len(r.items)-s.Calls
	return hashes, s, err
}

// A boundedHash refuses a file that Verify would.
type boundedHash struct {
	*blake3.Hasher
	size int64
}

func (h *boundedHash) Write(data []byte) (int, error) {
	if h.size += int64(len(data)); h.size > maxFileSize {
		return 0, errTooLarge
	}
	return h.Hasher.Write(data)
}

func discard(_ string, fill func(io.Writer) error) error { return fill(io.Discard) }

// makeRoom returns the folder in which a bundle can be made as dir.
func makeRoom(dir string) (parent string, _ error) {
	if entries, err := os.ReadDir(dir); len(entries) > 0 {
		return "", fmt.Errorf("%s: %w, and a bundle replaces nothing; name a new folder", dir, fs.ErrExist)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	parent = filepath.Dir(filepath.Clean(dir))
	return parent, os.MkdirAll(parent, 0o700)
}

// save writes the bundle as a new folder, whole or not at all. Only its owner can
// read it, since it holds the run's queries and answers.
func (r *run) save(dir string) (Summary, error) {
	parent, err := makeRoom(dir)
	if err != nil {
		return Summary{}, err
	}
	staging, err := os.MkdirTemp(parent, ".bundle-")
	if err != nil {
		return Summary{}, err
	}
	defer os.RemoveAll(staging) //nolint:errcheck // after the rename it is gone
	_, s, err := r.emit(func(name string, fill func(io.Writer) error) error {
		return durable.CreateWith(filepath.Join(staging, name), 0o600, fill)
	})
	if err == nil {
		dir = filepath.Clean(dir)
		_ = os.Remove(dir) // if it is there and empty; otherwise Rename says why not
		err = os.Rename(staging, dir)
	}
	if err == nil {
		err = durable.Sync(parent)
	}
	return s, err
}
