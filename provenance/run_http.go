package provenance

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// A Step is what an agent says of its own run. The calls that follow are that
// step's. The layer records it, and vouches for nothing in it.
type Step struct {
	Action string `json:"action"`
	// Final ends the run. Its id, if used again, opens another.
	Final   bool   `json:"is_final"`
	Role    string `json:"role"` // default "assistant"
	Thought string `json:"thought"`
}

// Step adds a step to the trace of the client's Run.
func (c *Client) Step(ctx context.Context, step Step) error {
	body, err := json.Marshal(step)
	if err == nil {
		_, err = exchange[logged](ctx, c, "/v1/steps", body)
	}
	return err
}

// logged is the answer to a request whose whole effect is an entry.
type logged struct {
	SequenceNumber uint64 `json:"sequence_number"`
}

func (l *Layer) serveStep(r *http.Request) ([]byte, error) {
	agent, leave, err := l.enter(l.slots, wire.Bearer(r.Header), RoleAgent)
	if err != nil {
		return nil, err
	}
	defer leave()
	var step record.Step
	err = readJSON(r, wire.Envelope(record.MaxStep), func(body []byte) error {
		if err := strictjson.Unmarshal(body, &step); err != nil {
			return err
		}
		return step.Check()
	})
	if err != nil {
		return nil, err
	}
	step.Role = cmp.Or(step.Role, record.DefaultRole)
	entry, err := l.addStep(agent.ID, cmp.Or(r.Header.Get(RunHeader), DefaultRun), step)
	if err != nil {
		return nil, err
	}
	if err := l.ledger.journal.Sync(entry); err != nil {
		return nil, refuse(LogUnavailable, err)
	}
	return json.Marshal(logged{entry})
}

func (l *Layer) addStep(agentID, id string, step record.Step) (uint64, error) {
	defer l.rules.takeTurn(agentID)()
	run, err := l.currentRun(agentID, id)
	if err != nil {
		return 0, err
	}
	e := &entry{context: record.Context{Event: record.RunStep, AgentID: agentID, Run: &record.Run{ID: id, Opened: run.opened, Step: &step}}}
	err = l.ledger.append(e, nil)
	return e.SequenceNumber, err
}

// A Clearance is a reviewer's word that an agent no longer holds what it has read,
// as after a restart with an empty context.
type Clearance struct {
	AgentID  string `json:"agent_id"`
	Evidence string `json:"evidence"`
}

// ClearTaint records a clearance, which also ends the agent's open runs, and
// returns its entry. The client's token must be a reviewer's.
func (c *Client) ClearTaint(ctx context.Context, clearance Clearance) (entry uint64, _ error) {
	body, err := json.Marshal(clearance)
	if err != nil {
		return 0, err
	}
	answer, err := exchange[logged](ctx, c, "/v1/clearances", body)
	return answer.SequenceNumber, err
}

func (l *Layer) serveClearance(r *http.Request) ([]byte, error) {
	reviewer, err := l.door.admit(wire.Bearer(r.Header), RoleReviewer)
	if err != nil {
		return nil, err
	}
	var c Clearance
	if err := readJSON(r, wire.Envelope(maxEvidence), func(body []byte) error { return strictjson.Unmarshal(body, &c) }); err != nil {
		return nil, err
	}
	if _, hasCard := l.rules.cards[c.AgentID]; !hasCard {
		return nil, badRequest(NoCard, fmt.Sprintf("the layer holds no card of %.255q, so it has no taint", c.AgentID))
	}
	if strings.TrimSpace(c.Evidence) == "" || len(c.Evidence) > maxEvidence {
		return nil, badRequest(warrant.Malformed, fmt.Sprintf("a clearance needs evidence, of at most %d bytes", maxEvidence))
	}
	defer l.rules.takeTurn(c.AgentID)()
	review := &record.Review{Evidence: c.Evidence, Reviewer: reviewer.ID}
	e := &entry{context: record.Context{Event: record.TaintCleared, AgentID: c.AgentID, Review: review}}
	if err := l.ledger.commit(e, nil); err != nil {
		return nil, err
	}
	return json.Marshal(logged{e.SequenceNumber})
}

// NewRefusal returns the refusal that a layer gives for a reason, for a [Caller] that
// stands in for one. Those of assurance lack their particulars.
func NewRefusal(reason warrant.Reason) *Refusal {
	refusal := &failureOf(refuse(reason, nil)).refusal
	ofCertificates := slices.Contains([]warrant.Reason{
		warrant.UnsupportedKey, warrant.SourceMismatch, warrant.BadCertificateSignature, warrant.UntrustedRoot,
		warrant.DomainOutOfScope, warrant.NotYetValid, warrant.Expired,
	}, reason)
	if _, otherwise := explain(""); refusal.Detail == otherwise && !ofCertificates {
		refusal.Status, refusal.Detail = (&apae.Refusal{Reason: reason}).Status(), "the layer's assurance profile refused the call"
	}
	return refusal
}
