package witness

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

// locateByChain names the entries that have changed in a reference bundle whose
// root is wrong. Its hash_chain.txt is an aid outside the root, with no fixed
// format, so it is heeded only where most of its lines are as expected.
func (v *verification) locateByChain(steps []json.RawMessage, calls []referenceCall) {
	lines := strings.Split(string(v.files[chainFile]), "\n")
	if len(lines) < len(steps)+len(calls) {
		return
	}
	var differing []Problem
	previous, n := "genesis", 0
	link := func(file, entry string, index int, fields ...[]byte) {
		sum := sha256.Sum256(slices.Concat(binary.LittleEndian.AppendUint64([]byte(previous), uint64(index)), slices.Concat(fields...)))
		previous = lines[n][strings.LastIndex(lines[n], " ")+1:]
		if n++; previous != fmt.Sprintf("%x", sum) {
			differing = append(differing, Problem{file, entry, fmt.Sprintf("it is not what line %d of %s was made from", n, chainFile)})
		}
	}
	for i, step := range steps {
		o, _ := canon.ParseObject(step) // it has been read before
		final := []byte{0}
		if string(o["is_final"]) == "true" {
			final[0] = 1
		}
		link(traceFile, place("", i), i, textOf(o, "role"), textOf(o, "thought"), textOf(o, "action"), jsonOf(o, "tool_requests"), final)
	}
	for i, c := range calls {
		o, at := c.members, binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, uint32(c.step)), uint32(c.index))
		rest := slices.Concat(jsonOf(o, "outcome"), jsonOf(o, "fault"))
		if o["disposition"] != nil {
			rest = slices.Concat(jsonOf(o, "disposition"), jsonOf(o, "rule_id"), textOf(o, "reason"))
		}
		link(transcriptFile, c.place, i, at, textOf(o, "tool_name"), jsonOf(o, "request"), rest)
	}
	for i := 0; 2*len(differing) <= n && i < len(differing); i++ {
		v.add(&differing[i])
	}
}

// textOf and jsonOf give a malformed member some value, which then differs.
func textOf(o canon.Object, name string) []byte {
	var s string
	_ = canon.Get(o, name, &s)
	return []byte(s)
}

func jsonOf(o canon.Object, name string) []byte {
	text, err := canon.Integers.Of(o[name])
	if err != nil {
		return []byte("null")
	}
	return text
}
