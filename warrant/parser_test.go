package warrant

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/internal/vectors"
)

// knownDocuments returns the vectors' warrants, and each again with its attestation last.
func knownDocuments(t testing.TB) (documents [][]byte) {
	var file struct {
		Cases []struct{ Warrant json.RawMessage }
	}
	if err := json.Unmarshal(vectors.Read(t, "wca/cases.json"), &file); err != nil {
		t.Fatal(err)
	}
	for _, tc := range file.Cases {
		documents = append(documents, []byte(compact(tc.Warrant)))
		var members map[string]json.RawMessage
		if json.Unmarshal(tc.Warrant, &members) == nil {
			documents = append(documents, fmt.Appendf(nil, `{"chain_proof":%s,"source_certificate":%s,"attestation":%s}`,
				members["chain_proof"], members["source_certificate"], members["attestation"]))
		}
	}
	return documents
}

func experiencedParser(documents [][]byte) *parser {
	p := &parser{limits: Limits{}.withDefaults()}
	for _, document := range documents {
		_, _ = p.parse(document) // some of the vectors are malformed
	}
	return p
}

// checkParser holds p to UnmarshalJSON, which remembers nothing.
func checkParser(t rapid.TB, p *parser, document []byte) {
	var want Certificate
	wantErr := want.UnmarshalJSON(document)
	for range 2 {
		got, err := p.parse(document)
		if fmt.Sprint(err) != fmt.Sprint(wantErr) || err == nil && !reflect.DeepEqual(*got, want) {
			t.Fatalf("%s: got %+v, %v; want %+v, %v", document, got, err, want, wantErr)
		}
	}
	if wantErr != nil {
		if ReasonOf(wantErr) == "" {
			t.Fatalf("%s: %v has no reason", document, wantErr)
		}
		return
	}
	var again Certificate
	if err := again.UnmarshalJSON(want.AppendJSON(nil)); err != nil || !json.Valid(document) || !reflect.DeepEqual(again.Attestation, want.Attestation) {
		t.Fatalf("%s was accepted, but is not JSON or does not survive writing: %v", document, err)
	}
}

func TestRememberedCredentialsChangeNoResult(t *testing.T) {
	documents := knownDocuments(t)
	p := experiencedParser(documents)
	if len(p.byEnding.entries) == 0 || len(p.byMembers.entries) == 0 {
		t.Fatal("nothing was remembered")
	}
	for _, document := range documents {
		checkParser(t, p, document)
		for _, member := range []string{`"chain_proof":[]`, `"attestation":{}`, `"x":1`} {
			checkParser(t, p, slices.Concat([]byte("{"+member+","), document[1:]))
			checkParser(t, p, slices.Concat(document[:len(document)-1], []byte(","+member+"}")))
		}
		for _, after := range []string{" \r\n", "}", "{}"} {
			checkParser(t, p, slices.Concat(document, []byte(after)))
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		document := bytes.Clone(rapid.SampledFrom(documents).Draw(t, "document"))
		document[rapid.IntRange(0, len(document)-1).Draw(t, "at")] = rapid.SampledFrom([]byte(`{}",\ a0`)).Draw(t, "byte")
		checkParser(t, p, document)
	})
}

func FuzzParser(f *testing.F) {
	documents := knownDocuments(f)
	for _, document := range documents {
		f.Add(document)
	}
	p := experiencedParser(documents)
	f.Fuzz(func(t *testing.T, document []byte) { checkParser(t, p, document) })
}

func TestAMemoStaysWithinItsBudget(t *testing.T) {
	var m memo[int]
	for i := range 1000 {
		m.add(fmt.Append(nil, i%500), &i, maxCredentialSize)
	}
	m.add([]byte("huge"), new(int), maxCredentialSize+1)
	if len(m.entries) != memoBudget/maxCredentialSize || m.spent != memoBudget || m.get([]byte("huge")) != nil {
		t.Errorf("%d entries, counted as %d bytes", len(m.entries), m.spent)
	}
}
