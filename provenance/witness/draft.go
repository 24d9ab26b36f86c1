package witness

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

// meta is meta.json. The times stay text, so that a replay writes them as they were.
type meta struct {
	runID, agentID    string
	seed              uint64
	policyDigest      string
	started, finished string
	version           string
}

func (m meta) json() []byte {
	return canon.Object{
		"schema_version": number(schemaVersion), "run_id": canon.String(m.runID), "agent_id": canon.String(m.agentID),
		"seed": canon.String(number(m.seed)), "policy_digest": nullable(m.policyDigest),
		"started_at": canon.String(m.started), "finished_at": canon.String(m.finished), "cogitator_version": canon.String(m.version),
	}.Join()
}

func number(n uint64) json.RawMessage { return strconv.AppendUint(nil, n, 10) }

func parseMeta(data []byte) (m meta, _ error) {
	o, err := canon.ParseObject(data)
	if err != nil {
		return m, err
	}
	err = cmp.Or(checkSchema(o), canon.Need(o, "run_id", &m.runID), canon.Need(o, "agent_id", &m.agentID), readSeed(o, &m.seed),
		canon.Need(o, "policy_digest", &m.policyDigest), canon.Need(o, "started_at", &m.started),
		canon.Need(o, "finished_at", &m.finished), canon.Need(o, "cogitator_version", &m.version))
	if err == nil && string(o["policy_digest"]) != "null" && !isHash(m.policyDigest) {
		err = errors.New("policy_digest is neither SHA-256 in hex nor null")
	}
	return m, err
}

func checkSchema(o canon.Object) error {
	if string(o["schema_version"]) != strconv.Itoa(schemaVersion) {
		return fmt.Errorf("schema_version is %.20q, and only %d is known", o["schema_version"], schemaVersion)
	}
	return nil
}

// readSeed takes a number or, since RFC 8785 would round a large one, a string.
func readSeed(o canon.Object, into *uint64) (err error) {
	if *into, err = strconv.ParseUint(strings.Trim(string(o["seed"]), `"`), 10, 64); err != nil {
		return errors.New("seed is not a whole number of at most 64 bits")
	}
	return nil
}

// An item is an entry of the transcript. Its text aliases the file's.
type item struct {
	list              list
	at                int // in its list
	step, index       uint64
	tool              string
	request, response json.RawMessage
	spooled           extent // of the response, in place of it
	fault             string
	disposition       string
	rule, reason      string
	stated, computed  string // its hash
}

func (it *item) place() string { return place(it.list.name, it.at) }

// parseTranscript returns the entries of both lists, in the order of the run.
func parseTranscript(data []byte) (items []*item, policyDigest string, _ *Problem) {
	o, err := canon.ParseObject(data)
	if err != nil {
		return nil, "", &Problem{transcriptFile, locate(data), err.Error()}
	}
	if err := cmp.Or(checkSchema(o), canon.Need(o, "policy_digest", &policyDigest)); err != nil {
		return nil, "", &Problem{transcriptFile, "", err.Error()}
	}
	for _, l := range []list{realCalls(), phantomCalls()} {
		if !bytes.HasPrefix(o[l.name], []byte("[")) {
			return nil, "", &Problem{transcriptFile, "", l.name + " is not a list"}
		}
		var problem *Problem
		_ = canon.Each(o[l.name], func(i int, element json.RawMessage) error { // ParseObject has checked the syntax
			it := &item{list: l, at: i}
			err := it.parse(element)
			if err == nil && i > 0 && inOrder(items[len(items)-1], it) >= 0 {
				err = errors.New("its step and index do not come after those of the entry before")
			}
			if items = append(items, it); err != nil {
				problem = &Problem{transcriptFile, it.place(), err.Error()}
			}
			return err
		})
		if problem != nil {
			return nil, "", problem
		}
	}
	slices.SortStableFunc(items, inOrder)
	return items, policyDigest, nil
}

// locate names the entry in which a transcript stops being JSON, if it is in one.
func locate(data []byte) (entry string) {
	d := strictjson.NewDecoder(data, canon.MaxDepth)
	_ = d.Object(func(name []byte) error { // the caller has the error
		if n := string(name); n != realCalls().name && n != phantomCalls().name {
			return d.Skip()
		}
		i := -1
		return d.Array(func() (err error) {
			if i, err = i+1, d.Skip(); err != nil {
				entry = place(string(name), i)
			}
			return err
		})
	})
	return entry
}

func inOrder(a, b *item) int {
	return cmp.Or(cmp.Compare(a.step, b.step), cmp.Compare(a.index, b.index))
}

func (it *item) parse(text []byte) error {
	o, err := canon.ParseObject(text)
	if err != nil {
		return err
	}
	it.request, it.response = o["request"], o["response"]
	err = cmp.Or(canon.Need(o, "step", &it.step), canon.Need(o, "tool_call_idx", &it.index),
		canon.Need(o, "tool_name", &it.tool), canon.Need(o, it.list.hashMember, &it.stated))
	switch it.computed = it.list.sign(o); {
	case err != nil:
		return err
	case it.request == nil || it.list == realCalls() && it.response == nil:
		return errors.New("its request or response is missing")
	case it.list == realCalls():
		return canon.Need(o, "chaos_fault", &it.fault)
	}
	err = cmp.Or(canon.Need(o, "disposition", &it.disposition), canon.Need(o, "rule_id", &it.rule), canon.Need(o, "reason", &it.reason))
	if err == nil && it.disposition != blocked && it.disposition != phantom {
		err = fmt.Errorf("its disposition is %.40q, not %s or %s", it.disposition, blocked, phantom)
	}
	return err
}

// The dispositions of a call that the policy stopped.
const (
	blocked = "Blocked"
	phantom = "Phantom"
)

// draft checks a bundle in the draft's format, from the entries up to the root.
func (v *verification) draft(ctx context.Context) {
	v.Format = Draft
	m, err := parseMeta(v.files[metaFile])
	v.RunID, v.AgentID, v.PolicyDigest = m.runID, m.agentID, m.policyDigest
	items, policyDigest, problem := parseTranscript(v.files[transcriptFile])
	if problem != nil {
		v.add(problem)
	} else {
		v.checkItems(items)
	}
	intact := v.Problems == nil
	if v.passes(metaFile, "", err) && problem == nil && policyDigest != m.policyDigest {
		v.fail(transcriptFile, "", "its policy_digest is not the one in %s", metaFile)
	}
	hashes := map[string]string{}
	for _, name := range hashedFiles() {
		hashes[name] = hash(v.files[name])
	}
	if canonical := v.checkCanonical(); canonical && intact && (v.Warrants != nil || fromLayer(items)) {
		v.checkTrace(items)
	}
	v.checkManifest(hashes)
	var drift struct{ Drifted bool }
	_ = json.Unmarshal(v.files[driftFile], &drift) // the draft gives this file no schema
	if v.Drifted = drift.Drifted; v.Warrants != nil && v.Problems == nil {
		v.checkWarrants(ctx, items)
	}
}

func (v *verification) checkItems(items []*item) {
	chain, inStep := v.files[chainFile], true
	for i, it := range items {
		if it.list == realCalls() {
			v.Calls++
		} else {
			v.Phantoms++
		}
		if it.stated != it.computed {
			v.fail(transcriptFile, it.place(), "its %s is %.70q, but its content gives %s", it.list.hashMember, it.stated, it.computed)
		}
		if i > 0 && inOrder(items[i-1], it) == 0 {
			v.fail(transcriptFile, it.place(), "it has the step and index of %s", items[i-1].place())
		}
		var line []byte
		if line, chain, _ = bytes.Cut(chain, []byte("\n")); inStep && string(line) != it.computed && string(line) != it.stated {
			v.fail(chainFile, fmt.Sprint("line ", i+1), "it is not the hash of %s in %s", it.place(), transcriptFile)
			inStep = false // one missing line would put all the rest out
		}
	}
	if inStep && len(chain) > 0 {
		v.fail(chainFile, fmt.Sprint("line ", len(items)+1), "%s has no entry for it", transcriptFile)
	}
}

func parseManifest(data []byte) (listed map[string]string, _ error) {
	o, err := canon.ParseObject(data)
	if err == nil {
		err = canon.Need(o, "files", &listed)
	}
	return listed, err
}

func (v *verification) checkManifest(hashes map[string]string) {
	_, v.Root = seal(hashes)
	listed, err := parseManifest(v.files[manifestFile])
	if !v.passes(manifestFile, "", err) {
		return
	}
	for _, name := range hashedFiles() {
		v.compareHash(name, hashes[name], listed[name])
	}
	if manifest, _ := seal(listed); len(listed) != len(hashes) {
		v.fail(manifestFile, "", "it must list the draft's six files, and lists %d", len(listed))
	} else if !bytes.Equal(manifest, v.files[manifestFile]) {
		v.fail(manifestFile, "", "it is not the canonical JSON of its files and their bundle_hash")
	}
}

func (v *verification) checkCanonical() (all bool) {
	all = true
	for _, name := range []string{metaFile, traceFile, transcriptFile, chaosFile, driftFile} {
		data := v.files[name]
		mayBeEmpty := name == chaosFile || name == driftFile
		mayHoldSeed := name == chaosFile || name == metaFile
		if mayBeEmpty && len(data) == 0 || mayHoldSeed && canon.Integers.Check(data) == nil {
			continue
		}
		all = v.passes(name, "", canon.JCS.Check(data)) && all
	}
	return all
}
