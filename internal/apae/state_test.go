package apae

import (
	"crypto"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

// A memoryHost stands in for a layer, and keeps each record as the text that a log would.
type memoryHost struct {
	engine *Engine
	now    time.Time
	log    []loggedRecord
}

type loggedRecord struct {
	text []byte
	at   time.Time
}

func (h *memoryHost) Update(step func(time.Time) *Record) error {
	if r := step(h.now); r != nil {
		h.log = append(h.log, loggedRecord{Must(json.Marshal(r)), h.now})
		h.engine.Apply(r, h.now)
	}
	return nil
}

func (h *memoryHost) Flush() error                   { return nil }
func (h *memoryHost) Kind(string) (trust.Kind, bool) { return trust.Agent, true }
func (h *memoryHost) Now() time.Time                 { return h.now }

func busyPolicy(t *testing.T, key crypto.Signer) *Policy {
	dir := t.TempDir()
	spec := `{"spec_version":"1","agent_id":"a","allowed_actions":["read","write"],"constraints":{"max_actions_per_minute":3}}`
	for name, text := range map[string][]byte{
		"keys":   Must(jws.MarshalKeys(PublicKey(key))),
		"spec":   Must(Must(jws.ParseDocument([]byte(spec))).Sign(key)),
		"policy": []byte(`{"version":1,"operator_keys":["keys"],"specifications":["spec"],"critical":["launch"]}`),
	} {
		Check(t, os.WriteFile(filepath.Join(dir, name), text, 0o600))
	}
	return Must(LoadPolicy(&assurance.Config{Profile: assurance.Standard, PolicyFile: filepath.Join(dir, "policy")}))
}

// wander makes one request at random. Most are refused, which is part of the walk.
func (h *memoryHost) wander(t *testing.T, random *rand.Rand, key crypto.Signer) {
	e := h.engine
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	name, other := pick("a", "b", "c"), pick("a", "b", "c")
	agent := Agent{ID: name}
	if name != "c" {
		agent.Key = PublicKey(key)
	}
	switch random.IntN(8) {
	case 0, 1, 2:
		action := pick("read", "write", "launch")
		c := &Call{Agent: agent, Source: "s", Action: action, Query: []byte(action), Write: action == "write", Targets: func() []string { return nil }}
		outcome := Outcome{Source: trust.Event(pick("task_success", "task_success", "task_timeout")), Provokable: random.IntN(2) == 0}
		if e.Admit(t.Context(), c) != nil {
			outcome = Outcome{Refusal: LowTrust}
		}
		sealed := Must(e.Seal(c, outcome))
		Check(t, h.Update(func(now time.Time) *Record { e.Settle(sealed, c, outcome, now); return sealed }))
	case 3, 4:
		claims := ect.Claims{
			Issuer: name, Audience: []string{other}, ID: ect.NewID(), IssuedAt: h.now.Unix(), Expires: h.now.Unix() + 60,
			Action: pick("read", "read", ect.Checkpoint, ect.Error),
		}
		if taken := e.graph.taken.nodes; len(taken) > 0 {
			claims.Parents = []string{taken[len(taken)-1].id}
		}
		if random.IntN(4) == 0 {
			key = NewKey()
		}
		_, _ = e.Submit(t.Context(), agent, Submission{Context: []string{Must(ect.New(claims, Must(ect.NewSigner(key)))).String()}})
	case 5:
		_, _ = e.Assert(t.Context(), agent, Question{Subject: other})
	case 6:
		for _, hold := range Must(e.Holds()) {
			Must(e.Decide("reviewer", Decision{ID: hold.ID, Approve: random.IntN(4) > 0, Reason: "r"}))
		}
	case 7:
		_, _ = e.Lift("reviewer", Lift{Subject: pick("a", "b", "s", "x", "x"), Reason: "r"})
	}
	h.now = h.now.Add(time.Duration(random.IntN(3)*random.IntN(2)*random.IntN(300)) * time.Second)
}

// flatten returns the state with tokens as text: one that was minted has no RawExt, and one that was read has.
func (s state) flatten(now time.Time) (_ state, tokens string) {
	checks, watches := map[string]*ect.Token{}, map[string]*watch{}
	for agent, w := range s.watches {
		checks[agent], watches[agent] = w.check, &watch{history: w.history, unsigned: w.unsigned, period: w.period}
	}
	tokens, s.watches, s.notices = fmt.Sprint(checks, s.notices), watches, nil
	s.graph.age(now)
	return s, tokens
}

func TestTheLogAndASnapshotRebuildExactlyTheStateThatWroteThem(t *testing.T) {
	key := NewKey()
	policy, random := busyPolicy(t, key), rand.New(rand.NewPCG(1, 2))
	live := &memoryHost{now: time.Unix(1772366400, 0).UTC()}
	live.engine = Must(NewEngine(policy, key, live))
	Check(t, live.engine.Start())
	rebuilt := Must(NewEngine(policy, key, nil))
	var all strings.Builder
	for i := range 1500 {
		if live.wander(t, random, key); i%50 == 49 { // which the live engine does not get, so that it keeps what a snapshot lacks
			live.log = append(live.log, loggedRecord{Must(json.Marshal(Must(live.engine.Snapshot()))), live.now})
		}
		for ; len(live.log) > 0; live.log = live.log[1:] {
			var r Record
			Check(t, json.Unmarshal(live.log[0].text, &r))
			rebuilt.Apply(&r, live.log[0].at)
			all.Write(live.log[0].text)
		}
		if i%10 != 9 {
			continue
		}
		want, wantTokens := live.engine.flatten(live.now)
		if got, gotTokens := rebuilt.flatten(live.now); !reflect.DeepEqual(got, want) || gotTokens != wantTokens {
			t.Fatalf("after %d requests the log gives\n%+v\nand not\n%+v", i+1, got, want)
		}
	}
	for _, met := range []string{`"quarantine"`, `"revoked"`, `"restored"`, `"used"`, `"denied"`, `"holder"`, `"lifted"`, `"reported"`, `"violations"`, `"by"`} {
		if !strings.Contains(all.String(), met) {
			t.Errorf("the walk never met %s", met)
		}
	}
}
