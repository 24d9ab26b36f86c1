package witness

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"lukechampine.com/blake3"

	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

const maxArtifacts = 32

// reference checks a bundle of the reference implementation. Its root is a chain
// over the run's events; its manifest covers the files' bytes, and is not under the root.
func (v *verification) reference(meta canon.Object) {
	v.Format = Reference
	v.checkArtifacts()
	var drift struct{ Drifted bool }
	v.passes(driftFile, "", json.Unmarshal(v.files[driftFile], &drift))
	if v.Drifted = drift.Drifted; v.Warrants != nil {
		v.fail(transcriptFile, "", "the reference implementation's format holds no warrants, so it cannot show who answered")
	}
	witnessed, err := canon.Integers.Of(meta["witnessed"])
	if !v.passes(metaFile, "witnessed", err) {
		return
	}
	calls, ok := v.referenceCalls(meta)
	if !ok {
		return
	}
	h := blake3.Sum256(append([]byte("COGITATOR/WITNESS/V1/INIT"), witnessed...))
	absorb := func(event []byte) {
		length := binary.BigEndian.AppendUint64(nil, uint64(len(event)))
		h = blake3.Sum256(slices.Concat([]byte("COGITATOR/WITNESS/V1/STEP"), h[:], []byte("|LENGTH|"), length, []byte("|CONTENT|"), event))
	}
	all := calls
	var last uint64
	var steps []json.RawMessage
	ok = v.each(traceFile, "", v.files[traceFile], func(i int, text json.RawMessage) error {
		step, event, err := referenceStep(text)
		if err != nil {
			return err
		} else if i > 0 && step <= last {
			return errors.New("its step does not come after the one before")
		}
		last, steps = step, append(steps, text)
		for absorb(event); len(calls) > 0 && calls[0].step == step; calls = calls[1:] {
			absorb(calls[0].event)
		}
		return nil
	})
	if !ok {
		return
	}
	if len(calls) > 0 { // the root would not cover it
		v.fail(transcriptFile, calls[0].place, "its step, %d, is out of order or not in %s", calls[0].step, traceFile)
	}
	if v.Root = hex.EncodeToString(h[:]); v.Root != statedRoot(v.files[rootFile]) {
		v.locateByChain(steps, all)
	}
}

func (v *verification) checkArtifacts() {
	var listed map[string]string
	var stated string
	var run uint64
	o, err := canon.ParseObject(v.files[manifestFile])
	if err == nil {
		err = cmp.Or(canon.Need(o, "artifact_hashes", &listed), canon.Need(o, "bundle_hash", &stated),
			canon.Need(o, "run_id", &run), canon.Need(o, "agent", &v.AgentID), checkArtifactNames(o, listed))
	}
	if v.RunID = fmt.Sprint(run); !v.passes(manifestFile, "", err) {
		return
	}
	bundle := []byte("COGITATOR:BUNDLE:V1\n")
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		bundle = fmt.Appendf(bundle, "%s\x00%s\n", name, listed[name])
		_, loaded := v.files[name]
		if loaded || v.load(name) {
			v.compareHash(name, fmt.Sprintf("%x", sha256.Sum256(v.files[name])), listed[name])
		}
		if !loaded {
			delete(v.files, name)
		}
	}
	if computed := fmt.Sprintf("%x", sha256.Sum256(bundle)); computed != stated {
		v.fail(manifestFile, "", "its bundle_hash is %.70q, but its artifact_hashes give %s", stated, computed)
	}
}

// checkArtifactNames holds a manifest to the usual names, so that it cannot send
// another verifier to other files than those checked here.
func checkArtifactNames(manifest canon.Object, listed map[string]string) error {
	if len(listed) > maxArtifacts {
		return fmt.Errorf("it lists more than %d files", maxArtifacts)
	}
	for name := range listed {
		if name == "" || name[0] == '.' || len(name) > 255 || strings.ContainsAny(name, "/\\:\x00") {
			return fmt.Errorf("%.100q is not the name of a file in the bundle", name)
		}
	}
	for i, name := range []string{metaFile, traceFile, transcriptFile, driftFile, chainFile, chaosFile, rootFile, "nix_provenance.json"} {
		const required = 5
		var named string
		member := strings.ReplaceAll(name, ".", "_")
		if err := canon.Get(manifest, member, &named); err != nil {
			return err
		}
		if (i < required || named != "") && (named != name || listed[name] == "") {
			return fmt.Errorf("%s must be %s, and artifact_hashes must list it", member, name)
		}
	}
	return nil
}

// A referenceCall is a call or a phantom, as the root sees it.
type referenceCall struct {
	place       string
	step, index uint64
	event       []byte
	members     canon.Object
}

func (v *verification) referenceCalls(meta canon.Object) (calls []referenceCall, ok bool) {
	var witnessed canon.Object
	var witnessedPolicy string
	o, err := canon.ParseObject(v.files[transcriptFile])
	if err == nil {
		err = cmp.Or(canon.Get(o, "policy_digest", &v.PolicyDigest), canon.Get(meta, "witnessed", &witnessed), canon.Get(witnessed, "policy_digest", &witnessedPolicy))
	}
	if !v.passes(transcriptFile, locate(v.files[transcriptFile]), err) {
		return nil, false
	}
	if witnessedPolicy != "" && v.PolicyDigest != "" && witnessedPolicy != v.PolicyDigest {
		v.fail(transcriptFile, "", "its policy_digest is not the one in %s", metaFile)
	}
	v.PolicyDigest = witnessedPolicy // only this one is under the root
	for _, l := range []list{realCalls(), phantomCalls()} {
		ok := v.each(transcriptFile, l.name, o[l.name], func(i int, text json.RawMessage) error {
			calls = append(calls, referenceCall{place: place(l.name, i)})
			return calls[len(calls)-1].parse(text, l)
		})
		if !ok {
			return nil, false
		} else if l == realCalls() {
			v.Calls = len(calls)
		}
	}
	v.Phantoms = len(calls) - v.Calls
	slices.SortStableFunc(calls, func(a, b referenceCall) int { return cmp.Compare(a.index, b.index) })
	for i, c := range calls {
		if c.index != uint64(i) {
			v.fail(transcriptFile, c.place, "its tool_call_idx is %d, where %d belongs", c.index, i)
			return nil, false
		}
	}
	return calls, true
}

func (c *referenceCall) parse(text []byte, l list) error {
	o, err := canon.ParseObject(text)
	if err != nil {
		return err
	}
	c.members = maps.Clone(o)
	if err := cmp.Or(canon.Need(o, "step", &c.step), canon.Need(o, "tool_call_idx", &c.index), lowerToolName(o)); err != nil {
		return err
	}
	var event canon.Object
	if l == phantomCalls() {
		event, err = pick(o, "step", "tool_call_idx", "tool_name", "request", "disposition", "rule_id?", "reason")
	} else if err = cmp.Or(narrowOutcome(o), narrow(o, "fault", "kind", "domain")); err == nil {
		event, err = pick(o, "step", "tool_call_idx", "tool_name", "request", "outcome", "fault?")
	}
	if err == nil {
		c.event, err = canon.Integers.Of(event.Join())
	}
	return err
}

func narrowOutcome(call canon.Object) error {
	var outcome canon.Object
	var kind string
	if err := cmp.Or(canon.Need(call, "outcome", &outcome), canon.Need(outcome, "kind", &kind)); err != nil {
		return err
	}
	member := map[string]string{"ok": "output", "err": "error"}[kind]
	if member == "" {
		return fmt.Errorf("its outcome's kind is %.40q, not ok or err", kind)
	}
	if err := narrow(outcome, "error", "error_kind", "message?"); err != nil {
		return err
	}
	call["outcome"] = outcome.Join()
	return narrow(call, "outcome", member)
}

func referenceStep(text []byte) (step uint64, event []byte, _ error) {
	o, err := canon.ParseObject(text)
	if err != nil {
		return 0, nil, err
	}
	requests := []canon.Object{}
	err = cmp.Or(canon.Need(o, "step", &step), canon.Need(o, "tool_requests", &requests))
	for i := 0; err == nil && i < len(requests); i++ {
		err = lowerToolName(requests[i])
	}
	if err == nil {
		o["tool_requests"], err = json.Marshal(requests)
	}
	if err == nil {
		o, err = pick(o, "step", "role", "thought", "action", "tool_requests", "is_final")
	}
	if err == nil {
		event, err = canon.Integers.Of(o.Join())
	}
	return step, event, err
}

func lowerToolName(o canon.Object) error {
	var name string
	if err := canon.Need(o, "tool_name", &name); err != nil {
		return err
	}
	o["tool_name"] = canon.String(strings.ToLower(name))
	return nil
}

// pick returns the named members. One marked "?" is left out if it is absent or null.
func pick(o canon.Object, names ...string) (canon.Object, error) {
	picked := canon.Object{}
	for _, name := range names {
		name, optional := strings.CutSuffix(name, "?")
		switch value := o[name]; {
		case optional && (value == nil || string(value) == "null"):
		case value == nil:
			return nil, fmt.Errorf("%s is missing", name)
		default:
			picked[name] = value
		}
	}
	return picked, nil
}

// narrow applies pick to a member, unless that is absent or null.
func narrow(o canon.Object, member string, names ...string) error {
	var inner canon.Object
	if err := canon.Get(o, member, &inner); err != nil || inner == nil {
		return err
	}
	inner, err := pick(inner, names...)
	o[member] = inner.Join()
	return err
}
