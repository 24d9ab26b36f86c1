package card

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/provenance/internal/receipt"
	"github.com/warrant-ca/wcad/warrant"
)

// ErrNoReceiptKey reports that neither the caller nor the card names a key for the receipts.
var ErrNoReceiptKey = errors.New("the card has no trustJwks, so the key of the layer's receipts must be given")

// A Tally sums up an unbroken sequence of receipts, from the first.
type Tally struct {
	AgentID string `json:"agent_id"`
	Allowed uint64 `json:"allowed"`
	Denied  uint64 `json:"denied"`
	// Cleared counts the verdicts that saw less than the agent had read by the one
	// before. An honest layer gives those only after a reviewer's clearance.
	Cleared uint64 `json:"cleared"`
	// Last is the hash of the last receipt, and Through its time. Receipts cut off the
	// end leave no gap, so the tally says nothing of later calls.
	Last    string    `json:"last"`
	Through time.Time `json:"through"`
}

// VerifyReceipts reads receipts, one a line, and checks that they are signed, that
// none is missing or out of order, and that each verdict is what this card's rules
// give for the flow that it states. With no keys, those in the card's trustJwks are used.
func (c *Card) VerifyReceipts(r io.Reader, keys ...warrant.PublicKey) (t Tally, _ error) {
	if len(keys) == 0 {
		if keys = c.hostKeys; keys == nil {
			return t, ErrNoReceiptKey
		}
	}
	if err := c.Enforceable(); err != nil {
		return t, err
	}
	var rules []receipt.Rule
	for _, r := range c.facts.Profile.Rules {
		rules = append(rules, receipt.Rule{Name: flow.Rule(r.Name), Hash: r.Hash})
	}
	var taint []flow.Input
	lines, line := bufio.NewScanner(textfile.NewReader(r)), 0
	for lines.Scan() {
		signed := strings.TrimSpace(lines.Text())
		if line++; signed == "" {
			continue
		}
		next, err := receipt.Open(signed, keys)
		if err == nil {
			err = cmp.Or(c.checkVerdict(next, rules), t.add(next, signed))
		}
		if err != nil {
			return Tally{}, fmt.Errorf("the receipt on line %d: %w", line, err)
		}
		if slices.ContainsFunc(taint, func(read flow.Input) bool { return !slices.Contains(next.Flow.Inputs, read) }) {
			t.Cleared++
		}
		taint = next.Taint()
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return Tally{}, fmt.Errorf("line %d has more than %d bytes, so it is no receipt", line+1, bufio.MaxScanTokenSize)
	} else if err != nil {
		return Tally{}, fmt.Errorf("the receipt on line %d: %w", line+1, err)
	}
	if t.Last == "" {
		return t, errors.New("there are no receipts")
	}
	return t, nil
}

func (c *Card) checkVerdict(r receipt.Receipt, rules []receipt.Rule) error {
	if r.CardHash != c.facts.Hash {
		return fmt.Errorf("it is for another card, %.64q", r.CardHash)
	}
	for _, named := range r.Rules {
		if !slices.Contains(rules, named) {
			return fmt.Errorf("its rule %.60q, with the hash %.64q, is not one of this card", named.Name, named.Hash)
		}
	}
	if deciding, objection := receipt.Decide(rules, r.Flow); r.Allowed != (objection == "") || !slices.Equal(r.Rules, deciding) {
		return errors.New("its verdict is not what the card's rules give")
	}
	return nil
}

func (t *Tally) add(r receipt.Receipt, signed string) error {
	switch want := t.Allowed + t.Denied + 1; {
	case r.Sequence != want:
		return fmt.Errorf("it is number %d, where number %d belongs", r.Sequence, want)
	case r.Previous != t.Last || want > 1 && r.AgentID != t.AgentID:
		return errors.New("it does not follow from the receipt before")
	case r.Allowed:
		t.Allowed++
	default:
		t.Denied++
	}
	t.AgentID, t.Last, t.Through = r.AgentID, receipt.Hash(signed), r.Time
	return nil
}
