package ceremony

import (
	"bytes"
	"crypto/elliptic"
	"encoding/asn1"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math/big"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"
	"unicode/utf16"

	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/warrant"
)

// A value ends its line in an indented document.
var valuePattern = regexp.MustCompile(`(?m)^ *(?:"[a-z_0-9.-]+": )?("(?:[^"\\]|\\.)*"|\d+|true|false|null),?$`)

// edited returns another value of the same form.
func edited(value []byte) []byte {
	if other, ok := map[string]string{"true": "false", "false": "true", "null": `"urn:wca:authority:x"`}[string(value)]; ok {
		return []byte(other)
	}
	// The last letter or digit: in base64 it may have bits to spare.
	value = slices.Clone(value)
	i := bytes.LastIndexFunc(bytes.TrimSuffix(value, []byte(`\n"`)), func(c rune) bool { return '0' <= c && c <= '9' || 'A' <= c && c <= 'Y' || 'a' <= c && c <= 'z' })
	if bytes.ContainsAny(value[i:i+1], "9fz") {
		value[i]--
	} else {
		value[i]++
	}
	return value
}

func TestEveryEditedValueFailsATranscript(t *testing.T) {
	w := newWorld(t)
	r := rootRequest()
	r.Custodians, r.OCSPCSR, r.LogCSR = people("ann", "ben"), newCSR("ocsp"), newCSR("log")
	w.hold(r)
	// A rollover has every part but those of these two.
	for _, r := range []Request{{Kind: Rollover, Name: "root-2"}, domainRequest("health"), {Kind: Revoke, Name: "health", Reason: warrant.OperatorDecision}} {
		text := w.hold(r).Bytes()
		must(Verify(text))
		span := []int{0, len(text)}
		if r.Kind != Rollover {
			span = regexp.MustCompile(`(?s)"(certify|revoke)": \{.*?\}`).FindIndex(text)
		}
		count := 0
		for _, at := range valuePattern.FindAllSubmatchIndex(text[span[0]:span[1]], -1) {
			for i := range at {
				at[i] += span[0]
			}
			count++
			value := edited(text[at[2]:at[3]])
			if _, err := Verify(slices.Concat(text[:at[2]], value, text[at[3]:])); !errors.Is(err, ErrRefused) || !json.Valid(value) {
				t.Errorf("with an edit of %.80s: %v", text[at[0]:at[1]], err)
			}
		}
		if want := countValues(text[span[0]:span[1]]); count != want {
			t.Errorf("%s: edited %d values of %d", r.Kind, count, want)
		}
	}
}

// countValues counts the lines that neither open nor close an object or an array.
func countValues(text []byte) (n int) {
	for line := range bytes.Lines(text) {
		if line = bytes.TrimRight(line, ",\n"); !bytes.ContainsAny(line[len(line)-1:], "{}[]") {
			n++
		}
	}
	return n
}

func TestATranscriptKeepsItsMeaningAndNothingElse(t *testing.T) {
	w := newWorld(t)
	root := w.holdRoot()
	text := root.Bytes()

	var compact bytes.Buffer
	check(json.Compact(&compact, text))
	windows := bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))
	for name, saved := range map[string][]byte{
		"compact": compact.Bytes(),
		"BOM":     append([]byte("\uFEFF"), windows...),
		"UTF-16":  must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+string(windows))))),
	} {
		if got, err := Verify(saved); err != nil || got.Hash != root.Hash {
			t.Errorf("%s: %v", name, err)
		}
	}

	// Anyone can turn an ECDSA signature into a second valid one.
	twin := *root.record
	var signature struct{ R, S *big.Int }
	must(asn1.Unmarshal(twin.Signatures[0], &signature))
	signature.S.Sub(elliptic.P256().Params().N, signature.S)
	twin.Signatures = [][]byte{must(asn1.Marshal(signature))}
	replace := func(a, b string) []byte { return bytes.Replace(text, []byte(a), []byte(b), 1) }
	for name, changed := range map[string][]byte{
		"twin signature":              encode(twin),
		"added member":                replace(`"software"`, `"note": "x", "software"`),
		"added in a certificate":      replace(`"parent_wca"`, `"note": "x", "parent_wca"`),
		"repeated member":             replace(`"software"`, `"software": "x", "software"`),
		"member in another case":      replace(`"software"`, `"Software"`),
		"removed member that is zero": replace(`"extractable": false,`, ``),
		"cut short":                   text[:len(text)/2],
		"trailing document":           append(slices.Clone(text), "{}"...),
	} {
		if _, err := Verify(changed); !errors.Is(err, ErrRefused) {
			t.Errorf("%s: %v", name, err)
		}
	}

	rapid.Check(t, func(t *rapid.T) {
		changed := slices.Clone(compact.Bytes())
		changed[rapid.IntRange(0, len(changed)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "bits")
		if _, err := Verify(changed); !errors.Is(err, ErrRefused) {
			t.Fatalf("got %v", err)
		}
	})
}

// The host holds the root's key during a ceremony. It can sign what it likes,
// but cannot make the transcript say that the custodians agreed to it.
func TestARootsSignatureDoesNotCoverForAFalseRecord(t *testing.T) {
	w := newWorld(t)
	root := w.holdRoot().record.subject()
	honest := w.hold(domainRequest("health")).Bytes()
	resign := func(r *record, key *token.Key, change func(*order)) {
		o := r.Plan.currentOrder(warrant.PublicKey{}, r.Time)
		change(&o)
		r.After[0].Publication = must(o.sign(key))
	}
	check(w.withKey(root, w.secret(root.Quorum), func(key *token.Key) {
		for words, falsify := range map[string]func(*record){
			"1 of the 2 approvals": func(r *record) { r.Approvals = r.Approvals[:1] },
			"is there twice":       func(r *record) { r.Approvals[1] = r.Approvals[0] },
			"is for another plan":  func(r *record) { r.Plan.Expires = r.Plan.Expires.Add(time.Hour) },
			"is extractable":       func(r *record) { r.Keys[0].Attributes.Extractable = true },
			"another token":        func(r *record) { r.Keys[0].Token.Serial = "0" },
			"a quorum, token":      func(r *record) { r.After[0].Quorum.Custodians[2].Name = "zed" },
			"its outputs":          func(r *record) { r.Outputs["wca.pem"] = hash{} },
			"outside the time": func(r *record) {
				r.Time = r.Plan.Expires.Add(time.Second)
				resign(r, key, func(*order) {})
			},
			"list of certificates": func(r *record) {
				resign(r, key, func(o *order) { o.issue[0].Scope = warrant.Scope{warrant.AllDomains} })
			},
			"the CRL of": func(r *record) { resign(r, key, func(o *order) { o.crl.Number-- }) },
			"transparency log": func(r *record) {
				resign(r, key, func(o *order) { o.logKey = r.Plan.Certify.Key })
			},
			"OCSP delegate": func(r *record) {
				resign(r, key, func(o *order) { o.delegate = r.Plan.Certify.Key })
			},
		} {
			var r record
			check(decode(honest, transcriptFormat, &r))
			falsify(&r)
			r.Signatures = [][]byte{must(warrant.Digest(r.id()).Sign(key))}
			_, err := Verify(encode(r))
			wantRefusal(t, err, words)
		}
	}))
}

func TestAuditChecksTheChainThePinAndTheFilesBeside(t *testing.T) {
	other := newWorld(t)
	otherRoot := other.hold(rootRequest())
	w := newWorld(t)
	first := w.holdRoot()
	second := w.hold(Request{Kind: Rollover, Name: "root-2"})
	third := w.hold(Request{Kind: CRL, Root: "root-1"})
	alone := func(transcript *Transcript) string { return save(t, transcript.Bytes()) }
	oldRoot, newRoot := &first.Publications()[0].Root.JSON, &second.Publications()[1].Root.JSON

	if chain := must(Audit(newRoot, alone(third), alone(first), alone(second), alone(first))); len(chain) != 3 || chain[2].Hash != third.Hash {
		t.Errorf("got %d transcripts", len(chain))
	}
	_, err := Audit(nil, alone(first), alone(third))
	wantRefusal(t, err, "are missing")
	_, err = Audit(nil, alone(otherRoot), alone(second))
	wantRefusal(t, err, "does not follow")
	_, err = Audit(&otherRoot.Publications()[0].Root.JSON, alone(first))
	wantRefusal(t, err, "was not signed by the root")
	_, err = Audit(newRoot, alone(third)) // the new root has signed nothing in this chain
	wantRefusal(t, err, "was not signed by the root")

	must(Audit(oldRoot, alone(second)))
	w.hold(Request{Kind: Revoke, Name: "root-2", Reason: warrant.KeyCompromise})
	_, err = Audit(oldRoot, alone(w.hold(Request{Kind: CRL})))
	wantRefusal(t, err, "was not signed by the root")

	check(os.WriteFile(w.path(first, "root.json"), encode(otherRoot.Publications()[0].Root.JSON), 0o644))
	_, err = Audit(nil, w.path(third, transcriptFile))
	wantRefusal(t, err, "is not the file that the ceremony wrote")
}
