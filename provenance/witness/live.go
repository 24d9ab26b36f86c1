package witness

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// liveLimit bounds what a live agent can make a replay keep: its bytes, and itemCost for each call or step.
const (
	liveLimit = 1 << 30
	itemCost  = 512
)

// Catalog implements [provenance.Caller], with the sources that the recorded run called.
func (r *Replay) Catalog(context.Context) (provenance.Catalog, error) {
	return provenance.Catalog{AgentID: r.was.meta.agentID, Sources: slices.Clone(r.was.sources)}, nil
}

// noteSource adds a recorded call's source to those of the run.
func (r *recording) noteSource(asked request, it *item, at map[warrant.SourceID]int) {
	for _, id := range asked.beside {
		r.noteSource(request{source: id}, new(item), at)
	}
	i, known := at[asked.source]
	if !known {
		i, at[asked.source] = len(r.sources), len(r.sources)
		r.sources = append(r.sources, provenance.CatalogEntry{SourceID: asked.source, MCP: asked.mcp})
	}
	if r.sources[i].Level == 0 && it.response != nil {
		answer, _ := parseResponse(it.response) // a failure has no level
		r.sources[i].Level = answer.level
	}
}

// Call implements [provenance.Caller]. An answer's warrant is the recorded one, so
// it holds the original call's nonce and time.
func (r *Replay) Call(_ context.Context, call provenance.Request) (*provenance.Delivery, error) {
	source, err := warrant.ParseSourceID(string(call.SourceID))
	if err != nil {
		return nil, malformed(err)
	}
	isMCP := slices.ContainsFunc(r.was.sources, func(s provenance.CatalogEntry) bool { return s.SourceID == source && s.MCP })
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.admit(len(call.Query) + len(call.Nonce)); err != nil {
		return nil, err
	}
	it := r.playLive(request{source: source, query: call.Query, nonce: call.Nonce, mcp: isMCP})
	if it.list == phantomCalls() {
		return nil, &provenance.Refusal{Reason: provenance.Blocked, Detail: policy.Explain(it.disposition == phantom, it.rule, it.reason), Status: http.StatusForbidden}
	}
	recorded, err := parseResponse(it.response)
	if err != nil {
		return nil, err
	}
	if recorded.failed != "" {
		return nil, replayedRefusal(recorded.failed, chaos.Fault(it.fault))
	}
	delivery := new(provenance.Delivery)
	return delivery, delivery.UnmarshalJSON(it.response)
}

// playLive returns the entry to answer from. An MCP server asks for its sources'
// lists all at once, so their order among themselves is no drift.
func (r *Replay) playLive(asked request) *item {
	at, recorded := len(r.run.items), r.was.requests
	isList := func(i int) bool { return 0 <= i && i < len(recorded) && recorded[i].lists() }
	for _, direction := range []int{1, -1} {
		for i := at; asked.lists() && isList(i); i += direction {
			if recorded[i].source == asked.source {
				r.play(recorded[at], true)
				return r.was.items[i]
			}
		}
	}
	return r.play(asked, true)
}

func replayedRefusal(reason warrant.Reason, fault chaos.Fault) error {
	switch reason {
	case notRecorded, unfinished:
		return &provenance.Refusal{Reason: reason, Detail: "this is a replay, and the recorded run has no answer to this call", Status: http.StatusConflict}
	case provenance.InjectedFault:
		status, detail := fault.Explain()
		return &provenance.Refusal{Reason: reason, Detail: detail, Status: status}
	}
	return provenance.NewRefusal(reason)
}

// Step adds a live agent's step to the replay's trace.
func (r *Replay) Step(_ context.Context, s provenance.Step) error {
	if err := record.Step(s).Check(); err != nil {
		return malformed(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.admit(len(s.Thought) + len(s.Action)); err != nil {
		return err
	}
	s.Role = cmp.Or(s.Role, record.DefaultRole)
	if i := len(r.run.steps); i < len(r.was.trace) && r.was.trace[i].Step != s {
		r.drift("step_mismatch", new(uint64(i)), describe(r.was.trace[i].Step), describe(s))
	}
	if r.run.addStep(s); s.Final {
		r.closed = true
		close(r.ended)
	}
	return nil
}

func describe(s provenance.Step) string {
	return fmt.Sprintf("%.40q, thought %.200q, action %.200q, final %t", s.Role, s.Thought, s.Action, s.Final)
}

// Ended is closed once a live agent has added a final step.
func (r *Replay) Ended() <-chan struct{} { return r.ended }

func (r *Replay) admit(size int) error {
	if r.size += size + itemCost; r.closed || r.size > liveLimit {
		return &provenance.Refusal{Reason: notRecorded, Detail: "the replay has ended, or has grown too large", Status: http.StatusConflict}
	}
	return nil
}

func malformed(err error) error {
	return &provenance.Refusal{Reason: warrant.Malformed, Detail: err.Error(), Status: http.StatusBadRequest}
}

// ServeHTTP answers /v1/call, /v1/steps and /v1/sources as a layer does. It asks
// for no token, so keep it where only the agent can reach it.
func (r *Replay) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := r.answer(req)
	if refusal, ok := errors.AsType[*provenance.Refusal](err); ok {
		wire.Refuse(w, httpd.Problem{Status: refusal.Status, Reason: string(refusal.Reason), Detail: refusal.Detail, Blocked: refusal.Reason == provenance.Blocked})
		return
	} else if err != nil {
		wire.Refuse(w, httpd.Problem{Status: http.StatusBadRequest, Reason: string(warrant.Malformed), Detail: err.Error()})
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(json.RawMessage(body)) // the client has gone
}

func (r *Replay) answer(req *http.Request) ([]byte, error) {
	body, err := wire.ReadAll(req.Body, req.ContentLength, wire.Envelope(wire.Limits(warrant.Limits{}).MaxQuery))
	if err != nil {
		return nil, err
	}
	switch req.Method + " " + req.URL.Path {
	case "GET /v1/sources":
		catalog, _ := r.Catalog(req.Context())
		return json.Marshal(catalog)
	case "POST /v1/steps":
		var s provenance.Step
		if err := strictjson.Unmarshal(body, &s); err != nil {
			return nil, err
		}
		return []byte("{}"), r.Step(req.Context(), s)
	case "POST /v1/call":
		var call provenance.Request
		if err := call.UnmarshalJSON(body); err != nil {
			return nil, err
		}
		delivery, err := r.Call(req.Context(), call)
		if err != nil {
			return nil, err
		}
		return delivery.MarshalJSON()
	}
	return nil, &provenance.Refusal{Reason: "not_found", Detail: "a replay serves /v1/call, /v1/steps and /v1/sources", Status: http.StatusNotFound}
}
