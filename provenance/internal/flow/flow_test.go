package flow

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/warrant-ca/wcad/internal/vectors"
)

func allowed(f Flow) bool {
	return !slices.ContainsFunc(Rules(), func(r Rule) bool { return r.Objection(f) != "" })
}

func TestKnownVerdicts(t *testing.T) {
	var file struct {
		Vectors []struct {
			Name      string `json:"_name"`
			Inputs    []Input
			Authority bool `json:"requires_authority"`
			Public    bool `json:"sink_public"`
			Allow     bool
			Declared  []Input `json:"declared_inputs"`
		}
	}
	if err := json.Unmarshal(vectors.Read(t, "nucleus/ifc.json"), &file); err != nil || len(file.Vectors) == 0 {
		t.Fatal(err)
	}
	for _, v := range file.Vectors {
		f := Flow{Inputs: Union(v.Inputs), NeedsAuthority: v.Authority, Signed: true, Sink: Internal}
		if v.Public {
			f.Sink = Public
		}
		if allowed(f) != v.Allow || !slices.Equal(f.Inputs, v.Declared) {
			t.Errorf("%s: allowed is %v for %v", v.Name, allowed(f), f.Inputs)
		}
	}
}

func TestReadingMoreNeverAllowsMore(t *testing.T) {
	all := labels()
	for set := range 1 << len(all) {
		var inputs []Input
		for i, l := range all {
			if set>>i&1 == 1 {
				inputs = append(inputs, l.input)
			}
		}
		for _, f := range []Flow{{inputs, false, true, Internal}, {inputs, false, true, Public}, {inputs, true, true, ""}} {
			for _, l := range all {
				more := f
				if more.Inputs = Union(inputs, l.input); allowed(more) && !allowed(f) {
					t.Fatalf("%v is denied, but allowed after reading %s", f, l.input)
				}
			}
		}
	}
}

func TestAuthoritySignaturesAndUnknownRules(t *testing.T) {
	for _, c := range []struct {
		rule   Rule
		flow   Flow
		denied bool
	}{
		{NoActionWithoutAuthority, Flow{Inputs: []Input{"http_response"}, NeedsAuthority: true}, true},
		{NoActionWithoutAuthority, Flow{Inputs: []Input{"database_row"}, NeedsAuthority: true}, false},
		{NoAdversarialToOutbound, Flow{Inputs: []Input{"web_content"}}, false},
		{VerifiedCallerOnly, Flow{}, true},
		{"be_nice", Flow{Signed: true}, true},
	} {
		if denied := c.rule.Objection(c.flow) != ""; denied != c.denied {
			t.Errorf("%s on %v: denied is %v", c.rule, c.flow, denied)
		}
	}
}
