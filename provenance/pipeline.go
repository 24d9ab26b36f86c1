package provenance

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// A call is one request on its way through the pipeline. Each stage adds to it.
type call struct {
	Request
	agent Principal
	route *route // nil for a source that has none

	number    uint64             // of the request's entry
	proof     *record.AgentProof // if the agent's signature is good
	write     bool
	unmarked  bool // a write that has left, and that no entry shows as one yet
	out       bool // a write that is counted in Layer.writing
	answer    wire.Answer
	received  []byte // the source's body, whatever it is
	certified *warrant.Certificate
	assured   *assuredCall // nil until assurance has seen the call
}

// A decider may refuse a call that has been recorded and has not left yet. It may wait.
type decider func(context.Context, *call) error

// call authenticates an agent and only then reads its request, so that strangers
// take no memory and cause no entry.
func (l *Layer) call(ctx context.Context, token string, read func() (Request, error)) (delivery *Delivery, err error) {
	defer func(start time.Time) { l.calls.count(delivery, err, time.Since(start)) }(time.Now())
	agent, leave, err := l.enter(l.slots, token, RoleAgent)
	if err != nil {
		return nil, err
	}
	defer leave()
	request, err := read()
	if err == nil {
		err = request.check(l.config.Trust.Limits)
	}
	if err != nil {
		return nil, l.reject(&call{agent: agent}, err)
	}
	return l.mediate(ctx, agent, request)
}

// mediate runs the draft's eight steps.
func (l *Layer) mediate(ctx context.Context, agent Principal, request Request) (*Delivery, error) {
	c := &call{Request: request, agent: agent, route: l.routes[request.SourceID]}
	if !l.logs(c) {
		return l.passThrough(ctx, c)
	}
	defer func() {
		if c.out {
			l.writing.add(c.writer(), -1)
		}
	}()
	for _, stage := range []func(context.Context, *call) error{l.joinRun, l.recordRequest, l.decide, l.lookUp, l.markWrite, l.forward, l.verify} {
		if err := stage(ctx, c); err != nil {
			return nil, l.reject(c, err)
		}
	}
	return l.deliver(c)
}

func (l *Layer) logs(c *call) bool {
	if c.route == nil {
		return l.config.Level > WAL0
	}
	return c.route.level > WAL0
}

func (l *Layer) passThrough(ctx context.Context, c *call) (*Delivery, error) {
	if c.route == nil {
		return nil, refuse(UnknownSource, nil)
	}
	if err := l.forward(ctx, c); err != nil {
		return nil, l.reject(c, err)
	}
	return &Delivery{Response: c.answer.Response, Lowered: loweredUnverified}, nil
}

// entry starts an entry about the call.
func (c *call) entry(event record.Event) *entry {
	e := &entry{context: record.Context{Event: event, AgentID: c.agent.ID, Request: c.number, Write: c.unmarked}}
	if e.SourceID = c.SourceID; c.SourceID != "" {
		e.Query = c.Query
	}
	return e
}

// recordRequest spends the nonce. It does not wait for the disk: the flush
// before the answer covers it.
func (l *Layer) recordRequest(_ context.Context, c *call) error {
	if key := c.agent.Key; c.Signature != nil && !c.Timestamp.IsZero() && key.Verify(c.digest(c.agent.ID), c.Signature) {
		c.proof = &record.AgentProof{Key: key, Signature: c.Signature, Timestamp: c.Timestamp.String()}
	}
	e := c.entry(record.Request)
	e.context.Nonce, e.context.AgentProof, e.context.DerivedFrom = hex.EncodeToString(c.Nonce), c.proof, c.DerivedFrom
	key, replayed := nonceKeyOf(c.agent.ID, e.context.Nonce), false
	err := l.ledger.append(e, func(s *state) error {
		if _, replayed = s.nonces.get(key); s.nonces.full(e.context.LoggedAt) {
			return refuse(Overloaded, errors.New("nonces come faster than they can be remembered; lower the allowed skew"))
		}
		return nil
	})
	switch c.number = e.SequenceNumber; {
	case err != nil:
		return err
	case replayed:
		return refuse(ReplayedNonce, nil)
	case c.route == nil:
		return refuse(UnknownSource, nil)
	}
	return nil
}

func (l *Layer) decide(ctx context.Context, c *call) error {
	for _, decide := range l.deciders {
		if err := decide(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

// requireSignedQuery checks any signature that is given, and at WAL-3 demands one.
// The list of tools is a fixed query, and MCP clients ask for it on their own.
func (l *Layer) requireSignedQuery(_ context.Context, c *call) error {
	switch {
	case c.Signature == nil && (c.route.level < WAL3 || c.listsTools()):
		return nil
	case c.Signature == nil:
		return refuse(UnsignedQuery, nil)
	case c.proof == nil:
		return refuse(BadQuerySignature, nil)
	case !l.fresh(c.Timestamp):
		return refuse(StaleQuery, nil)
	}
	return nil
}

func (l *Layer) fresh(t warrant.Timestamp) bool {
	return l.config.Trust.Now().Sub(t.Time()).Abs() <= l.config.MaxSkew
}

func (l *Layer) lookUp(ctx context.Context, c *call) error {
	if c.route.level < WAL2 {
		return nil
	}
	return c.route.certificates.lookUp(ctx)
}

func (l *Layer) forward(ctx context.Context, c *call) (err error) {
	if c.out { // or an agent could hang up, and have a write reviewed before it lands
		ctx = context.WithoutCancel(ctx)
	}
	if c.received, err = c.route.link.ask(ctx, wire.Question{Query: c.Query, Nonce: c.Nonce, AgentID: c.agent.ID}); err != nil {
		return err
	}
	if c.answer, err = wire.ParseAnswer(c.received); err != nil {
		if c.answer = (wire.Answer{}); c.route.level >= WAL2 {
			return refuse(warrant.Malformed, nil) // the parser's error may quote the body
		}
		c.answer.Response = c.received // a source that knows nothing of the draft
	}
	if len(c.answer.Response) > l.config.Trust.Limits.MaxResponse {
		return refuse(warrant.TooLarge, nil)
	}
	return nil
}

// verify builds the attestation from the layer's own copy of the question, so
// that an answer to any other fails.
func (l *Layer) verify(ctx context.Context, c *call) (err error) {
	if c.route.level < WAL2 {
		return nil
	}
	if c.answer.Signature == nil || c.answer.Timestamp.IsZero() {
		return refuse(warrant.Malformed, errors.New("the answer is not signed"))
	}
	if !l.fresh(c.answer.Timestamp) {
		return refuse(StaleTimestamp, fmt.Errorf("the source's clock reads %s", c.answer.Timestamp.Time()))
	}
	c.certified, err = c.route.certificates.certify(ctx, warrant.Attestation{
		Call:     warrant.Call{Query: c.Query, Response: c.answer.Response, Timestamp: c.answer.Timestamp, Nonce: c.Nonce, AgentID: c.agent.ID},
		SourceID: c.SourceID, Signature: c.answer.Signature,
	})
	return err
}

// deliver settles the warrant in the same step that logs it, so that no write slips between.
func (l *Layer) deliver(c *call) (*Delivery, error) {
	d := &Delivery{Response: c.answer.Response, Certificate: c.certified, Level: c.route.level}
	e := c.entry(record.Delivered)
	if e.Response, e.Warrant = d.Response, d.Certificate; d.Certificate != nil {
		e.Signature, e.Timestamp = c.answer.Signature, c.answer.Timestamp
	}
	token, settle, err := l.seal(c, e, nil)
	if d.ExecutionContext = token; err != nil {
		return nil, l.reject(c, err)
	}
	err = l.ledger.commit(e, func(s *state) error {
		settle()
		d.Warrant, d.Lowered = s.warrantOf(c)
		e.context.WAL, e.context.Warrant, e.context.Reason = uint64(d.Level), &d.Warrant, d.Lowered
		return nil
	})
	if err != nil {
		l.complain(c, failureOf(err))
		return nil, err
	}
	if d.SequenceNumber = e.SequenceNumber; c.listsTools() {
		c.route.tools.Store(readToolHints(d.Response, e.context.LoggedAt))
	}
	return d, nil
}

// warrantOf is the draft's W: the source's standing or 0, and over several hops the least.
func (s *state) warrantOf(c *call) (w float64, lowered string) {
	switch {
	case c.certified == nil:
		return 0, loweredUnverified
	case s.writes.taint(c):
		return 0, loweredByWrite
	}
	w = c.route.standingIn(c.certified.Credential.Source().Domain)
	for _, number := range c.DerivedFrom {
		if parent, _ := s.deliveries.get(number); parent < w { // one that is not known counts as 0
			w, lowered = parent, loweredByParent
		}
	}
	return w, lowered
}

// reject records a refusal. Of what the source sent, only a hash is kept.
func (l *Layer) reject(c *call, err error) error {
	f := failureOf(err)
	l.complain(c, f)
	if !l.logs(c) {
		return f
	}
	e := c.entry(record.Rejected)
	e.context.Reason = string(f.refusal.Reason)
	if rejected := c.answer.Response; c.received != nil {
		if rejected == nil {
			rejected = c.received
		}
		e.context.ResponseHash = fmt.Sprintf("%x", sha256.Sum256(rejected))
	}
	_, settle, _ := l.seal(c, e, f) // a refusal is recorded even if no token can be signed
	return cmp.Or(l.ledger.commit(e, func(*state) error { settle(); return nil }), error(f))
}

func (l *Layer) complain(c *call, f *failure) {
	if f.cause != nil {
		l.complaints.Do(func() {
			l.config.Logger.Warn("refused a call", "agent", c.agent.ID, "source", c.SourceID, "reason", f.refusal.Reason, "cause", f.cause)
		})
	}
}
