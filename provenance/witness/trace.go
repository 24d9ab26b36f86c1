package witness

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

// parseStep reads an element of a layer's trace. The calls alias text.
func parseStep(text []byte) (s provenance.Step, calls []canon.Object, _ error) {
	o, err := canon.ParseObject(text)
	if err != nil {
		return s, nil, err
	}
	err = cmp.Or(canon.Need(o, "role", &s.Role), canon.Need(o, "thought", &s.Thought), canon.Need(o, "action", &s.Action), canon.Need(o, "is_final", &s.Final))
	if err != nil {
		return s, nil, err
	}
	err = canon.Each(o["tool_requests"], func(_ int, text json.RawMessage) error {
		call, err := canon.ParseObject(text)
		if err == nil && call["arguments"] == nil {
			err = errors.New("a tool request has no arguments")
		}
		calls = append(calls, call)
		return err
	})
	return s, calls, err
}

// fromLayer reports whether a transcript holds requests to a provenance layer. The
// draft gives the trace no schema, so only then is its form known.
func fromLayer(items []*item) bool {
	for _, it := range items {
		if r, err := parseRequest(it.request); err == nil && r.nonce != nil {
			return true
		}
	}
	return false
}

// checkTrace holds the trace's requests against the transcript's, so that the two
// tell one story, and a warrant vouches for both.
func (v *verification) checkTrace(items []*item) {
	err := canon.Each(v.files[traceFile], func(i int, text json.RawMessage) error {
		_, calls, err := parseStep(text)
		if err != nil {
			return &Problem{traceFile, place("", i), err.Error()}
		}
		for j, call := range calls {
			var detail string
			switch {
			case len(items) == 0 || items[0].step != uint64(i):
				detail = transcriptFile + " has no such call in this step"
			case !bytes.Equal(call["arguments"], items[0].request) || !bytes.Equal(call["tool_name"], canon.String(items[0].tool)):
				detail = fmt.Sprintf("it is not the request of %s in %s", items[0].place(), transcriptFile)
			default:
				items = items[1:]
				continue
			}
			return &Problem{traceFile, place("", i) + place(".tool_requests", j), detail}
		}
		if len(items) > 0 && items[0].step == uint64(i) {
			return &Problem{traceFile, place("", i), fmt.Sprintf("it lacks the request of %s in %s", items[0].place(), transcriptFile)}
		}
		return nil
	})
	if err == nil && len(items) > 0 {
		err = fmt.Errorf("it lacks the step of %s in %s", items[0].place(), transcriptFile)
	}
	if err != nil {
		v.add(problemIn(traceFile, err))
	}
}
