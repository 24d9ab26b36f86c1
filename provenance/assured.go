package provenance

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// needsOfAssurance says what the configured profiles lack.
func (c Config) needsOfAssurance(principals []Principal) (needs []string, _ error) {
	policy, err := apae.LoadPolicy(c.Assurance)
	if err != nil || !policy.Enforces() {
		return nil, err
	}
	var sources []warrant.SourceID
	for _, r := range c.Routes {
		switch sources = append(sources, r.SourceID); {
		case policy.Regulated() && c.levelOf(r) < WAL3:
			needs = append(needs, fmt.Sprintf("the profile regulated: WAL-3 for %s, which is set to %s", r.SourceID, c.levelOf(r)))
			for _, need := range slices.Concat(c.needsOfWAL2(), c.needsOfWAL3(r, principals)) {
				if !slices.Contains(needs, need) {
					needs = append(needs, need)
				}
			}
		case c.levelOf(r) == WAL0:
			needs = append(needs, fmt.Sprintf("a log of every call: WAL-1 or above for %s", r.SourceID))
		}
	}
	names := map[Role][]string{}
	for _, p := range principals {
		names[p.Role] = append(names[p.Role], p.ID)
	}
	return append(needs, policy.Needs(names[RoleAgent], names[RoleReviewer], sources, c.Retention)...), nil
}

// newAssurance returns the engine that the log is about to be replayed into. If there
// is a profile, it also puts the engine in the pipeline.
func (l *Layer) newAssurance() (*apae.Engine, error) {
	policy, err := apae.LoadPolicy(l.config.Assurance)
	if err != nil {
		return nil, err
	}
	if !policy.Enforces() {
		if l.config.Assurance != nil {
			l.config.Logger.Warn("assurance is turned off: no threshold, quarantine or approval gate holds")
		}
		return apae.NewEngine(policy, nil, assuranceHost{l})
	}
	l.deciders = append(l.deciders, l.assure) // the last, so that an approval is spent only on a call that leaves
	l.serveAssurance(l.mux)
	l.assurance, err = apae.NewEngine(policy, l.config.Assurance.Key, assuranceHost{l})
	return l.assurance, err
}

// assuranceHost lends the engine the layer's log, clock and directory.
type assuranceHost struct{ *Layer }

var errNothingToLog = errors.New("nothing to log")

func (h assuranceHost) Update(step func(time.Time) *apae.Record) error {
	e := &entry{context: record.Context{Event: record.Assured}}
	err := h.ledger.append(e, func(*state) error {
		if e.context.Assurance = step(e.context.LoggedAt); e.context.Assurance == nil {
			return errNothingToLog
		}
		e.context.AgentID = e.context.Assurance.About()
		return nil
	})
	if errors.Is(err, errNothingToLog) {
		return nil
	}
	return err
}

func (h assuranceHost) Flush() error {
	var last uint64
	h.ledger.view(func(s *state) { last = s.lastNews })
	if err := h.ledger.journal.Sync(last); err != nil {
		return refuse(LogUnavailable, err)
	}
	return nil
}

func (h assuranceHost) Kind(name string) (trust.Kind, bool) {
	if h.routes[warrant.SourceID(name)] != nil {
		return trust.Source, true
	}
	all, err := principalsIn(h.folder.FS())
	return trust.Agent, err == nil && slices.ContainsFunc(all, func(p Principal) bool { return p.ID == name && p.Role == RoleAgent })
}

func (h assuranceHost) Now() time.Time { return h.config.Trust.Now() }

// An assuredCall is a call as the engine sees it.
type assuredCall struct {
	apae.Call
	abandoned func() error // by the agent
}

func (p Principal) assured() apae.Agent { return apae.Agent{ID: p.ID, Key: p.Key} }

// describe names a call's action: an MCP tool, an HTTP method, or else "call".
func (c *call) describe() *assuredCall {
	a := &assuredCall{Call: apae.Call{
		Agent: c.agent.assured(), Workflow: c.Workflow, Context: c.ExecutionContext, Source: string(c.SourceID), Query: c.Query,
		Request: c.number, Write: c.write, Action: "call", Targets: func() []string { return namesIn(c.Query) },
	}}
	if c.route == nil || !c.route.MCP {
		if q, err := query.ParseHTTP(c.Query); err == nil {
			a.Action, a.Targets = q.Method, func() []string { return httpTargets(q) }
		}
	} else if a.Listing = c.listsTools(); a.Listing {
		a.Action = apae.Listing
	} else if tool, err := query.ParseToolCall(c.Query); err == nil {
		a.Action, a.Targets = tool.Name, func() []string { return stringsIn(tool.Arguments) }
	}
	return a
}

// assure is the decider.
func (l *Layer) assure(ctx context.Context, c *call) error {
	c.assured = c.describe()
	c.assured.abandoned = ctx.Err
	return assuranceFailure(l.assurance.Admit(ctx, &c.assured.Call))
}

func assuranceFailure(err error) error {
	if r, ok := errors.AsType[*apae.Refusal](err); ok {
		return &failure{Refusal{Reason: r.Reason, Detail: r.Detail, Status: r.Status(), RetryAt: r.RetryAt}, r.Cause}
	}
	return err
}

// seal puts the call's token in its last entry, and returns the token. The entry's
// decide must call settle. f is the call's refusal, or nil.
func (l *Layer) seal(c *call, e *entry, f *failure) (token string, settle func(), _ error) {
	if l.assurance == nil || c.SourceID == "" {
		return "", func() {}, nil
	}
	if c.assured == nil {
		c.assured = c.describe()
	}
	outcome := apae.Outcome{Response: c.answer.Response, Source: trust.TaskSuccess}
	if f != nil {
		_, answered := errors.AsType[fetch.StatusError](f.cause)
		outcome = apae.Outcome{Refusal: f.refusal.Reason, Source: c.blame(f)}
		outcome.Provokable = answered || outcome.Source == trust.TaskTimeout
	}
	sealed, err := l.assurance.Seal(&c.assured.Call, outcome)
	if err != nil {
		return "", func() {}, assuranceFailure(err)
	}
	e.context.Assurance = sealed
	return sealed.Tokens[0].Token.String(), func() { l.assurance.Settle(sealed, &c.assured.Call, outcome, e.context.LoggedAt) }, nil
}

// blame returns what a failure costs the source. An agent cannot run that up by
// hanging up or by asking nonsense, nor a stranger by forging answers: a bad
// attestation counts only if TLS has shown whose it is.
func (c *call) blame(f *failure) trust.Event {
	if c.assured.abandoned == nil || c.assured.abandoned() != nil {
		return ""
	}
	switch f.refusal.Reason {
	case SourceUnavailable:
		if errors.Is(f.cause, context.DeadlineExceeded) {
			return trust.TaskTimeout
		}
		return trust.TaskFailure
	case warrant.BadSignature, warrant.Malformed, StaleTimestamp:
		if strings.HasPrefix(strings.ToLower(c.route.URL), "https:") {
			return trust.AttestationInvalid
		}
	}
	return ""
}

// sweep is assurance's part of the upkeep.
func (l *Layer) sweep() {
	if l.assurance == nil {
		return
	}
	if err := l.assurance.Sweep(); err != nil {
		l.complaints.Do(func() { l.config.Logger.Error("assurance's upkeep failed", "error", err) })
	}
}
