package card

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/vectors"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/provenance/internal/receipt"
	"github.com/warrant-ca/wcad/warrant"
)

const draft = `{"name":"Advisor","description":"advises","version":"1.0.0","skills":[],
"supportedInterfaces":[{"url":"https://advisor.example/a2a","protocolBinding":"JSONRPC","protocolVersion":"1.0"}],
"capabilities":{"streaming":false,"extensions":[{"uri":"` + ProfileURI + `","required":false,"params":{"runtimeGuarantees":{
"profileVersion":"1.0","attestationReference":"acs:policy/7","trackedSources":["web_content"],
"enforcementRules":[{"name":"no_adversarial_to_outbound","description":"a"},{"name":"no_secret_to_public_sink","description":"b"}]}}}]}}`

func signed(key crypto.Signer, text string) []byte {
	return Must(Must(NewDraft([]byte(text))).Sign(key, ""))
}

func by(key crypto.Signer) Trust { return Trust{Keys: []warrant.PublicKey{PublicKey(key)}} }

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}

func TestTheReferenceCardVerifiesUnderItsKeyAlone(t *testing.T) {
	var file struct {
		Card  json.RawMessage `json:"signed_card"`
		Right json.RawMessage `json:"resolved_jwk"`
		Wrong json.RawMessage `json:"wrong_jwk"`
	}
	Check(t, json.Unmarshal(vectors.Read(t, "nucleus/agent-card.json"), &file))
	c := Must(Verify(file.Card, Trust{Keys: Must(ParseKeys(file.Right))}))
	rule := hash([]byte(`{"description":"deny outbound actions tainted by adversarial content","name":"no_adversarial_to_outbound"}`))
	if f := c.Facts(); f.Name != "Coder Agent" || f.Stripped || f.Profile.Rules[0].Hash != rule || c.Enforceable() != nil || len(c.hostKeys) != 1 {
		t.Errorf("got %+v", f)
	}
	_, err := Verify(file.Card, Trust{Keys: Must(ParseKeys(file.Wrong))})
	wantError(t, err, "no trusted key")
}

func TestAChangeToAnyByteFailsTheCard(t *testing.T) {
	for _, key := range []crypto.Signer{NewKey(), ed25519.NewKeyFromSeed(make([]byte, 32))} {
		document := signed(key, draft)
		if f := Must(Verify(document, by(key))).Facts(); f.Profile.AdvisoryReference != "acs:policy/7" || bytes.Contains(document, []byte("skills")) {
			t.Errorf("got %+v from %s", f, document)
		}
		for i := range document {
			changed := bytes.Clone(document)
			changed[i] ^= 1
			if _, err := Verify(changed, by(key)); err == nil {
				t.Errorf("a change to byte %d passed", i)
			}
		}
	}
}

func TestEmptyMembersOutsideTheSignatureAreNotPartOfTheCard(t *testing.T) {
	key := NewKey()
	document := signed(key, draft)
	c := Must(Verify(append([]byte(`{"skills":[],"iconUrl":"",`), document[1:]...), by(key)))
	if !c.Facts().Stripped || !bytes.Equal(c.JSON(), document) {
		t.Errorf("got %s", c.JSON())
	}
}

func TestOnlyTheFirstEmptyMembersAreNamed(t *testing.T) {
	var members strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&members, `"m%d":"",`, i)
	}
	if d := Must(NewDraft([]byte(strings.Replace(draft, `"params":{`, `"params":{`+members.String(), 1)))); len(d.Dropped) != maxPlaces {
		t.Errorf("%d are named", len(d.Dropped))
	}
}

func TestBadCardsAreRefused(t *testing.T) {
	for change, want := range map[[2]string]string{
		{`"skills":[]`, `"url":"x"`}:                                      `no member "url"`,
		{`"skills":[]`, `"name":"x"`}:                                     "repeated",
		{`"version":"1.0.0"`, `"version":""`}:                             "needs its version",
		{`"profileVersion"`, `"ProfileVersion"`}:                          "profileVersion is missing",
		{`no_secret_to_public_sink`, `no_adversarial_to_outbound`}:        "declared twice",
		{`"extensions":[`, `"extensions":[{"uri":"` + ProfileURI + `"},`}: "there twice",
		{`["web_content"]`, `["web_content",]`}:                           "line 4: ",
		{draft, `{}`}:                                                     "needs its name",
		{draft, `[]`}:                                                     "not a card",
	} {
		_, err := NewDraft([]byte(strings.Replace(draft, change[0], change[1], 1)))
		wantError(t, err, want)
	}
	key := NewKey()
	none := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`))
	for signatures, want := range map[string]string{`[]`: "not signed", `[{"protected":"` + none + `","signature":""}]`: "not a compact JWS", `[1]`: "signature 1"} {
		_, err := Verify([]byte(`{"signatures":`+signatures+`,`+draft[1:]), by(key))
		wantError(t, err, want)
	}
	for change, want := range map[[2]string]string{
		{"no_secret_to_public_sink", "be_nice"}: "not known", {"web_content", "gossip"}: "not a kind of input", {`n":"1.0","a`, `n":"2.0","a`}: "version",
		{`"description":"b"`, `"description":"b","unless":"x"`}: `"unless" is not known`, {"trackedSources", "deniedSources"}: `"deniedSources" is not known`,
	} {
		wantError(t, Must(Verify(signed(key, strings.Replace(draft, change[0], change[1], 1)), by(key))).Enforceable(), want)
	}
}

func TestReceiptsMustBeWholeAndFollowFromTheCardsRules(t *testing.T) {
	signer, layer := NewKey(), NewKey()
	jwks := Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: layer.Public()}}}))
	c := Must(Verify(signed(signer, strings.Replace(draft, `"params":{`, `"params":{"trustJwks":`+string(jwks)+`,`, 1)), by(signer)))
	var rules []receipt.Rule
	for _, r := range c.Facts().Profile.Rules {
		rules = append(rules, receipt.Rule{Name: flow.Rule(r.Name), Hash: r.Hash})
	}
	// issue signs an allowed, a denied and an allowed call, with a change to the second.
	issue := func(change func(*receipt.Receipt)) (lines []string) {
		previous := ""
		for i := range uint64(3) {
			r := receipt.Receipt{AgentID: "a", CardHash: c.Facts().Hash, Sequence: i + 1, Previous: previous, Input: "file_read", Allowed: true, Rules: rules}
			r.Flow.Inputs = []flow.Input{"file_read", "web_content"}[:i]
			if i == 1 {
				r.Flow, r.Allowed, r.Rules = flow.Flow{Inputs: []flow.Input{"web_content", "file_read"}, Sink: flow.Internal}, false, slices.Clone(rules[:1])
				change(&r)
			}
			lines = append(lines, Must(r.Sign(layer)))
			previous = receipt.Hash(lines[i])
		}
		return lines
	}
	verify := func(key crypto.Signer, lines ...string) (Tally, error) {
		return c.VerifyReceipts(strings.NewReader(strings.Join(lines, "\r\n\r\n")), PublicKey(key))
	}
	good := issue(func(*receipt.Receipt) {})
	Must(c.VerifyReceipts(strings.NewReader(good[0]))) // under the key that the card names
	if tally := Must(verify(layer, good...)); tally.Allowed != 2 || tally.Denied != 1 || tally.Cleared != 0 {
		t.Errorf("got %+v", tally)
	}
	if tally := Must(verify(layer, issue(func(r *receipt.Receipt) { r.Flow.Inputs = r.Flow.Inputs[:1] })...)); tally.Cleared != 1 {
		t.Errorf("a verdict forgot what the call before had read: %+v", tally)
	}
	for i, bad := range []struct {
		lines []string
		want  string
	}{
		{[]string{good[0], good[2]}, "number 3, where number 2"},
		{good[1:], "number 2, where number 1"},
		{[]string{good[0], good[0]}, "number 1, where number 2"},
		{nil, "no receipts"},
		{[]string{good[0], strings.Repeat("x", 1<<17)}, "line 3 has more than"},
		{issue(func(r *receipt.Receipt) { r.Previous = "" }), "does not follow"},
		{issue(func(r *receipt.Receipt) { r.CardHash = "00" }), "another card"},
		{issue(func(r *receipt.Receipt) { r.Rules[0].Hash = "00" }), "not one of this card"},
		{issue(func(r *receipt.Receipt) { r.Rules = rules[1:] }), "not what the card's rules give"},
		{issue(func(r *receipt.Receipt) { r.Allowed, r.Rules = true, rules }), "not what the card's rules give"},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			_, err := verify(layer, bad.lines...)
			wantError(t, err, bad.want)
		})
	}
	_, err := verify(signer, good...)
	wantError(t, err, "no trusted key")
}
