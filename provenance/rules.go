package provenance

import (
	"crypto"
	"errors"
	"fmt"
	"hash/maphash"
	"regexp"
	"slices"
	"sync"

	"github.com/warrant-ca/wcad/provenance/card"
	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/provenance/internal/receipt"
	"github.com/warrant-ca/wcad/warrant"
)

// Rules are what agents' runs are held to. The zero Rules allow every call.
type Rules struct {
	// Policy is the bytes of a policy file, or nil.
	Policy []byte
	Faults FaultRates
	// Seed draws every run's faults. If it is nil, each run gets a seed of its own.
	Seed *uint64

	// Cards holds the card of each agent that has one, by the agent's id.
	Cards map[string]*card.Card
	// RequireCards refuses the calls of all other agents.
	RequireCards bool
	// Labels say what each route is to a card's rules. With cards, every route needs one.
	Labels []Label
	// ReceiptKey signs the receipt of each verdict under a card.
	ReceiptKey crypto.Signer
}

// FaultRates say how many calls in a million get each injected fault.
type FaultRates struct{ Corrupt, Drop, Latency, Timeout uint32 }

// A Label says what a source's answers are, and where its queries go.
type Label struct {
	SourceID warrant.SourceID
	// Tools narrows the label to an MCP source's tools that match this pattern, as
	// in a policy. The first such label that matches holds, and else the source's own.
	Tools string
	// Input is the kind of data that the answers are, such as web_content or secret.
	Input string
	// Sink is "internal" or "public" if the calls are outbound, and else empty.
	Sink           string
	NeedsAuthority bool
}

// A rulebook is Rules in service.
type rulebook struct {
	Rules
	policy *policy.Policy
	cards  map[string]loadedCard
	labels map[warrant.SourceID][]label // the source's own is the last

	// turns puts each agent's verdicts in one order, without holding up the log
	// while a receipt is signed.
	turns    [64]sync.Mutex
	turnSeed maphash.Seed
}

type loadedCard struct {
	hash  string
	rules []receipt.Rule
}

type label struct {
	Label
	tools *regexp.Regexp // nil for the source's own
}

func newRulebook(config Config) (_ *rulebook, err error) {
	b := &rulebook{Rules: config.Rules, cards: map[string]loadedCard{}, labels: map[warrant.SourceID][]label{}, turnSeed: maphash.MakeSeed()}
	if b.policy, err = policy.Parse(b.Policy); err != nil {
		return nil, fmt.Errorf("the policy: %w", err)
	}
	if err := chaos.Rates(b.Faults).Check(); err != nil {
		return nil, err
	}
	if err := b.loadCards(); err != nil {
		return nil, err
	}
	for _, l := range b.Labels {
		if err := b.addLabel(l, config.Routes); err != nil {
			return nil, fmt.Errorf("a label of %s: %w", l.SourceID, err)
		}
	}
	for _, r := range config.Routes {
		switch {
		case config.levelOf(r) == WAL0 && (b.governsAll() || len(b.cards) > 0):
			return nil, fmt.Errorf("the route to %s is WAL-0, so its calls would pass by the policy and the cards", r.SourceID)
		case len(b.cards) > 0 && !slices.ContainsFunc(b.labels[r.SourceID], label.isOwn):
			return nil, fmt.Errorf("the route to %s needs a label, or a card's rules could not see what it carries", r.SourceID)
		}
	}
	return b, nil
}

// warnOfIdleRules does not refuse them, since one policy may serve several layers.
func (b *rulebook) warnOfIdleRules(config Config) {
	sources := map[string]bool{}
	for _, r := range config.Routes {
		sources[r.SourceID.Name()] = r.MCP
	}
	for _, id := range b.policy.Idle(sources) {
		config.Logger.Warn("a rule of the policy matches no route; a tool's name is SOURCE, or SOURCE.TOOL on an MCP route", "rule", id)
	}
}

func (b *rulebook) loadCards() error {
	for agent, c := range b.Cards {
		if c == nil {
			return fmt.Errorf("the card of %s is missing", agent)
		}
		if err := c.Enforceable(); err != nil {
			return fmt.Errorf("the card of %s cannot be enforced: %w", agent, err)
		}
		if b.ReceiptKey == nil {
			return errors.New("cards need a key that signs their receipts")
		}
		facts := c.Facts()
		loaded := loadedCard{hash: facts.Hash}
		for _, r := range facts.Profile.Rules {
			loaded.rules = append(loaded.rules, receipt.Rule{Name: flow.Rule(r.Name), Hash: r.Hash})
		}
		b.cards[agent] = loaded
	}
	return nil
}

func (l label) isOwn() bool { return l.tools == nil }

func (b *rulebook) addLabel(given Label, routes []Route) (err error) {
	l, all := label{Label: given}, b.labels[given.SourceID]
	switch at := slices.IndexFunc(routes, func(r Route) bool { return r.SourceID == l.SourceID }); {
	case at < 0:
		return errors.New("there is no such route")
	case l.Tools != "" && !routes[at].MCP:
		return errors.New("only an MCP route has tools")
	case slices.ContainsFunc(all, func(other label) bool { return other.Tools == l.Tools }):
		return errors.New("it is given twice")
	case l.Tools != "":
		if l.tools, err = policy.Glob(l.SourceID.Name() + "." + l.Tools); err != nil {
			return err
		}
	}
	at := slices.IndexFunc(all, label.isOwn)
	if at < 0 {
		at = len(all)
	}
	b.labels[l.SourceID] = slices.Insert(all, at, l)
	return flow.Flow{Inputs: []flow.Input{flow.Input(l.Input)}, Sink: flow.Sink(l.Sink)}.Check()
}

// labelOf is for a layer with cards, in which every route has a label.
func (b *rulebook) labelOf(source warrant.SourceID, tool string) Label {
	all := b.labels[source]
	return all[slices.IndexFunc(all, func(l label) bool { return l.isOwn() || l.tools.MatchString(tool) })].Label
}

// governsAll reports whether even an agent with no card is held to something.
func (b *rulebook) governsAll() bool {
	return b.policy != nil || b.Faults != (FaultRates{}) || b.RequireCards
}

// takeTurn waits for the agent's turn, and returns what ends it.
func (b *rulebook) takeTurn(agentID string) (end func()) {
	turn := &b.turns[maphash.String(b.turnSeed, agentID)%uint64(len(b.turns))]
	turn.Lock()
	return turn.Unlock
}
