package warrant_test

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/warrant"
)

// statusTable injects revocations and outages, and counts the questions.
type statusTable struct {
	mu      sync.Mutex
	answers map[warrant.Serial]error
	asked   int
}

func (s *statusTable) CheckStatus(_ context.Context, links []warrant.Link) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked++
	for _, link := range links {
		if err := s.answers[link.Serial]; err != nil {
			return err
		}
	}
	return nil
}

func TestBatchGivesOneVerdictAnItemAndAsksOncePerChain(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology)
	fallen := root.certify("fallen", p256Key(), pharmacology)
	good, revoked, unreachable := signedUnder(t, health, health), signedUnder(t, health, health), signedUnder(t, health, health)
	underFallen, forged := signedUnder(t, fallen, fallen), signedUnder(t, health, health)
	forged.Attestation.Response = []byte("something else")
	status := &statusTable{answers: map[warrant.Serial]error{
		revoked.Credential.Source().Serial():     warrant.Revoked,
		unreachable.Credential.Source().Serial(): errors.New("connection refused"),
		fallen.Serial():                          fmt.Errorf("%w: the WCA", warrant.Revoked),
	}}
	verifier := must(warrant.NewVerifier(warrant.Config{
		Roots: []warrant.WCACertificate{root.WCACertificate}, Status: status, Now: func() time.Time { return day(50) },
	}))

	kinds := []*warrant.Certificate{good, revoked, unreachable, underFallen, forged, {}}
	want := []warrant.Reason{"", warrant.Revoked, warrant.StatusUnavailable, warrant.Revoked, warrant.BadSignature, warrant.Malformed}
	var documents [][]byte
	for i := range 60 {
		documents = append(documents, kinds[i%len(kinds)].AppendJSON(nil))
	}
	for i, result := range verifier.VerifyJSON(t.Context(), documents) {
		wantReason(t, fmt.Sprint("item ", i), result.Err, want[i%len(want)])
		if (result.Certificate == nil) != (result.Err != nil) {
			t.Errorf("item %d has a certificate and an error, or neither", i)
		}
	}
	if status.asked != 4 {
		t.Errorf("status was asked %d times, want once for each of 4 chains with a genuine signature", status.asked)
	}

	status.answers[good.Credential.Source().Serial()] = warrant.Revoked
	wantReason(t, "a remembered chain, revoked since", verifier.Verify(t.Context(), good), warrant.Revoked)
	wantReason(t, "nil", verifier.Verify(t.Context(), nil), warrant.Malformed)
	wantReason(t, "zero", verifier.Verify(t.Context(), &warrant.Certificate{Credential: new(warrant.Credential)}), warrant.ShortNonce)
}

func TestVerifierSkipsStatusOnlyWhenToldTo(t *testing.T) {
	roots := []warrant.WCACertificate{newRoot("root", warrant.AllDomains).WCACertificate}
	if _, err := warrant.NewVerifier(warrant.Config{Roots: roots}); err == nil {
		t.Fatal("a verifier with neither Status nor Offline was made")
	}
}

func TestAnySignedCallSurvivesJSONAndNoChangedOneVerifies(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology)
	verifier := offline(t, day(50), root.WCACertificate)
	payload := rapid.OneOf(rapid.SliceOf(rapid.Byte()), rapid.Map(rapid.String(), func(s string) []byte { return []byte(s) }))
	for _, key := range []crypto.Signer{ed25519Key(), p256Key()} {
		signer := newSigner(key, health.source(key), health)
		rapid.Check(t, func(rt *rapid.T) {
			call := warrant.Call{
				Query: payload.Draw(rt, "query"), Response: payload.Draw(rt, "response"),
				Nonce: rapid.SliceOfN(rapid.Byte(), 16, 63).Draw(rt, "nonce"), AgentID: rapid.StringN(1, 20, -1).Draw(rt, "agent"),
			}
			signed := signer.SignBatch(t.Context(), []warrant.Call{call})[0]
			if signed.Err != nil {
				rt.Fatal(signed.Err)
			}
			read := verifier.VerifyJSON(t.Context(), [][]byte{signed.Certificate.AppendJSON(nil)})[0]
			if read.Err != nil || string(read.Certificate.Attestation.Response) != string(call.Response) {
				rt.Fatalf("read back %+v", read)
			}
			a := &read.Certificate.Attestation
			rapid.SampledFrom([]func(){
				func() { a.Query = append(a.Query, 0) },
				func() { a.Response = append(a.Response, 0) },
				func() { a.Query, a.Response = append(a.Query, 'x'), append([]byte{'x'}, a.Response...) },
				func() { a.Nonce = append(a.Nonce, 0) },
				func() { a.AgentID += "x" },
				func() { a.Timestamp = must(warrant.ParseTimestamp("2026-01-20T00:00:00+00:00")) }, // the same instant
				func() { a.Signature[len(a.Signature)/2] ^= 1 },
			}).Draw(rt, "change")()
			if err := verifier.Verify(t.Context(), read.Certificate); !errors.Is(err, warrant.BadSignature) {
				rt.Fatalf("changed call: %v", err)
			}
		})
	}
}

func TestSignerRefusesWhatNoVerifierWouldTake(t *testing.T) {
	health := newRoot("root", warrant.AllDomains).certify("health", p256Key(), pharmacology)
	key := p256Key()
	config := warrant.SignerConfig{
		Key: key, Credential: must(warrant.NewCredential(health.source(key), nil)),
		Now: func() time.Time { return day(101) }, Limits: warrant.Limits{MaxQuery: 6, MaxResponse: 11},
	}
	changes := []func(*warrant.Call){
		func(*warrant.Call) {},
		func(c *warrant.Call) { c.Nonce = c.Nonce[:15] },
		func(c *warrant.Call) { c.Nonce = make([]byte, 65) },
		func(c *warrant.Call) { c.Query = make([]byte, 7) },
		func(c *warrant.Call) { c.Response = make([]byte, 12) },
		func(c *warrant.Call) { c.AgentID = "\xff" },
		func(c *warrant.Call) { c.Timestamp = warrant.Timestamp{} },
	}
	want := []warrant.Reason{"", warrant.ShortNonce, warrant.TooLarge, warrant.TooLarge, warrant.TooLarge, warrant.Malformed, warrant.Expired}
	calls := make([]warrant.Call, len(changes))
	for i, change := range changes {
		calls[i] = aCall()
		change(&calls[i])
	}
	for i, result := range must(warrant.NewSigner(config)).SignBatch(t.Context(), calls) {
		wantReason(t, fmt.Sprint("call ", i), result.Err, want[i])
	}
	config.Key = p256Key()
	if _, err := warrant.NewSigner(config); err == nil {
		t.Error("a signer was made from another key's credential")
	}
}
