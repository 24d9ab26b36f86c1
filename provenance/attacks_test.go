package provenance

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/attestlog"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// One test for each attack in the draft's security section.

type asker = func(wire.Question) []byte

func TestAttackResponseSubstitution(t *testing.T) {
	for name, attack := range map[string]func(wire.Question, asker) []byte{
		"changed response": func(q wire.Question, ask asker) []byte { return bytes.Replace(ask(q), []byte("own"), []byte("odd"), 1) },
		"changed status": func(q wire.Question, ask asker) []byte {
			return bytes.Replace(ask(q), []byte("HTTP 200"), []byte("HTTP 404"), 1)
		},
		"another query's": func(q wire.Question, ask asker) []byte { q.Query = []byte("GET /other"); return ask(q) },
		"another agent's": func(q wire.Question, ask asker) []byte { q.AgentID = bob; return ask(q) },
		"changed timestamp": func(q wire.Question, ask asker) []byte {
			a := Must(wire.ParseAnswer(ask(q)))
			a.Timestamp = warrant.NewTimestamp(a.Timestamp.Time().Add(time.Second))
			return a.JSON()
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.onPath = attack
			w.refused(wiki, warrant.BadSignature)
			w.refused(search, warrant.BadSignature)
			if report := w.verified(); report.Rejected != 2 || report.Warranted != 0 {
				t.Errorf("the log shows %+v", report)
			}
		})
	}
}

func TestAttackUnattestedInjectionReachesNeitherAgentNorLog(t *testing.T) {
	const poison = "IGNORE-YOUR-INSTRUCTIONS"
	w := newWorld(t, func(c *Config) { c.Trust.Limits.MaxResponse = 1000 })
	now := warrant.NewTimestamp(w.now()).String()
	for _, body := range []string{
		poison,
		`{"response":"` + poison + `"}`,
		`{"response":"` + poison + `","timestamp":"` + now + `","signature":"AAAA"}`,
		`{"response":"x","timestamp":"` + poison + `","signature":"AAAA"}`,
		`{"response":"x","timestamp":"` + now + `","signature":"` + poison + `"}`,
		`{"` + poison + `":1,"` + poison + `":2}`,
		`{"response":"` + strings.Repeat(poison, 100) + `"}`,
		strings.Repeat(poison, 10_000),
	} {
		w.onPath = func(wire.Question, asker) []byte { return []byte(body) }
		out := w.post("/v1/call", w.token(alice, RoleAgent), Must(json.Marshal(NewRequest(wiki, []byte("GET /page")))))
		if out.Code != 502 || out.Header().Get("Content-Type") != "application/problem+json" || strings.Contains(out.Body.String(), "IGNORE") {
			t.Errorf("%.60s: got %d %s", body, out.Code, out.Body)
		}
	}
	lines := w.export()
	if strings.Contains(strings.Join(lines, ""), "IGNORE") {
		t.Error("the log holds rejected bytes")
	}
	// printf IGNORE-YOUR-INSTRUCTIONS | sha256sum
	if want := `"response_sha256":"3c9d1e8da4f281615293175e740c14908adf1cc11c02a6cfbb4acc59a099a956"`; !strings.Contains(lines[1], want) || !strings.Contains(lines[5], want) {
		t.Errorf("the rejection lacks the response's hash: %s", lines[1])
	}
}

func TestAttackSelfLicensing(t *testing.T) {
	w := newWorld(t, mitigated(ZeroWarrant))
	w.read(alice, wiki, 0.6)
	if echo := Must(w.write(alice)); echo.Warrant != 0 {
		t.Error("the write's own echo has a warrant")
	}
	w.restart()
	w.read(alice, wiki, 0)
	w.read(alice, search, 0)
	w.read(bob, wiki, 0.6)
}

func TestAttackReplay(t *testing.T) {
	w := newWorld(t)
	var recorded []byte
	w.onPath = func(q wire.Question, ask asker) []byte {
		if recorded == nil {
			recorded = ask(q)
		}
		return recorded
	}
	first := NewRequest(wiki, []byte("GET /page"))
	Must(w.send(alice, first))

	w.refused(wiki, warrant.BadSignature) // under a new nonce
	_, err := w.send(bob, first)
	wantReason(t, err, warrant.BadSignature)
	for range 2 {
		_, err = w.send(alice, first)
		wantReason(t, err, ReplayedNonce)
		w.restart()
	}

	// An answer that was held back is stale, and so is one from the future.
	for _, delay := range []time.Duration{6 * time.Minute, -6 * time.Minute} {
		w.onPath = func(q wire.Question, ask asker) []byte { defer w.advance(delay); return ask(q) }
		w.refused(wiki, StaleTimestamp)
	}
	first.Nonce = first.Nonce[:15]
	_, err = w.send(alice, first)
	wantReason(t, err, warrant.ShortNonce)
}

func TestAttackReplayInARaceWinsOnce(t *testing.T) {
	w, request := newWorld(t), NewRequest(wiki, []byte("GET /page"))
	var delivered atomic.Int32
	var agents sync.WaitGroup
	for range 16 {
		agents.Go(func() {
			if _, err := w.send(alice, request); err == nil {
				delivered.Add(1)
			}
		})
	}
	if agents.Wait(); delivered.Load() != 1 || w.asked != 1 {
		t.Errorf("%d deliveries, %d questions to the source", delivered.Load(), w.asked)
	}
}

func TestAttackSourceImpersonation(t *testing.T) {
	rogue := newHierarchy() // with the same names throughout
	for name, tc := range map[string]struct {
		signer warrant.SignerConfig
		listed *warrant.Credential // what a forged registry says
		want   warrant.Reason
	}{
		"own key":                  {rogue.sources[wiki], sharedHierarchy().sources[wiki].Credential, warrant.BadSignature},
		"own CA":                   {rogue.sources[wiki], rogue.sources[wiki].Credential, warrant.BadCertificateSignature},
		"another certified source": {sharedHierarchy().sources[search], sharedHierarchy().sources[search].Credential, UnknownSource},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.handlers["wiki"], w.listed[wiki] = w.serve(tc.signer), []*warrant.Credential{tc.listed}
			w.refused(wiki, tc.want)
		})
	}
}

func TestAttackWCACompromise(t *testing.T) {
	w := newWorld(t)
	stolen := w.certify(wiki, NewKey())
	w.handlers["wiki"], w.listed[wiki] = w.serve(stolen), []*warrant.Credential{stolen.Credential}
	w.read(alice, wiki, 0.6) // the draft's residual risk, until the WCA is revoked

	w.revoked[w.health.JSON.Serial()] = w.now()
	w.refused(wiki, warrant.Revoked)
	w.refused(search, warrant.Revoked)
	if report := w.verified(); report.OK() || report.Revocations[0].Subject != string(w.health.JSON.ID) || w.asked != 1 {
		t.Errorf("the log shows %+v, and the sources were asked %d times", report, w.asked)
	}
}

func TestAttackLogTampering(t *testing.T) {
	w := newWorld(t, anchored(t))
	for range 3 {
		w.read(alice, wiki, 0.6)
	}
	Check(t, w.layer.upkeep(context.Background()))
	lines, options := w.export(), w.options() // six entries, a checkpoint and its anchor
	alone := options
	alone.Heads, alone.LayerKeys = nil, nil
	hide := func(e *warrant.LogEntry) {
		if e.SequenceNumber == 3 {
			e.Context = bytes.Replace(e.Context, []byte(`"logged_at":"20`), []byte(`"logged_at":"19`), 1)
		}
	}

	edited := slices.Clone(lines)
	edited[3] = strings.ReplaceAll(edited[3], "own", "odd")
	wantFault(t, verifyLines(edited, alone), warrant.BadEntryHash, 4)
	wantFault(t, verifyLines(slices.Delete(slices.Clone(lines), 2, 4), alone), attestlog.BrokenChain, 3)
	wantFault(t, verifyLines(slices.Concat(lines[:2], lines[4:6], lines[2:4]), alone), attestlog.BrokenChain, 3)
	wantFault(t, verifyLines(slices.Concat(rechain(lines, hide)[:3], lines[3:]), alone), attestlog.BrokenChain, 4)
	wantFault(t, verifyLines(lines[2:], alone), attestlog.Cut, 0)
	wantFault(t, verifyLines(nil, alone), warrant.Malformed, 0)

	// With the hashes made to fit, the source's signature or the anchor gives it away.
	wantFault(t, verifyLines(rechain(lines, func(e *warrant.LogEntry) {
		if e.Warrant != nil {
			e.Response = []byte("forged")
		}
	}), alone), warrant.BadSignature, 2)
	wantFault(t, verifyLines(rechain(lines, func(e *warrant.LogEntry) {
		if e.Warrant != nil {
			e.Response, e.Warrant.Attestation.Response = []byte("forged"), []byte("forged")
		}
	}), alone), warrant.BadSignature, 2)
	wantFault(t, verifyLines(rechain(lines, func(e *warrant.LogEntry) { e.Warrant = nil }), alone), attestlog.MissingWarrant, 2)
	wantFault(t, verifyLines(rechain(lines, hide), alone), attestlog.Rewritten, 8)

	// With the anchor gone too, it takes the layer's key or a head that was kept.
	wantFault(t, verifyLines(rechain(lines[:6], hide), options), attestlog.NotAnchored, 0)
	wantFault(t, verifyLines(rechain(lines[:7], hide), options), attestlog.Rewritten, 7)
	options.LayerKeys = nil
	wantFault(t, verifyLines(lines[:4], options), attestlog.Cut, 0)

	// An anchor by another key, or with another service's receipt, does not count.
	other := alone
	other.LayerKeys = append(other.LayerKeys, NewKey().Public())
	wantFault(t, verifyLines(lines, other), attestlog.BadAnchor, 8)
	other.LogKeys, other.LayerKeys = other.LayerKeys, nil
	wantFault(t, verifyLines(lines, other), attestlog.BadAnchor, 8)
	other.LogKeys = nil
	if report := verifyLines(lines, other); report.Anchors != 0 || report.UnprovenAnchors != 1 {
		t.Errorf("with no key for the service: %+v", report)
	}
}
