// Package receipt defines the signed receipt of a verdict under an agent's card.
package receipt

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/warrant"
)

// mediaType carries the format's version, and keeps other signatures of the key from passing as receipts.
const mediaType = "vnd.wcad.verdict.v1+json"

// A Receipt is one verdict. An agent's receipts under one card are numbered from 1.
type Receipt struct {
	AgentID  string    `json:"agent_id"`
	CardHash string    `json:"card_hash"`
	Sequence uint64    `json:"sequence"`
	Previous string    `json:"previous,omitempty"` // the Hash of the receipt before
	Time     time.Time `json:"time"`

	RunID     string    `json:"run_id"`
	Index     uint64    `json:"tool_call_idx"`
	Tool      string    `json:"tool_name"`
	QueryHash string    `json:"query_sha256"`
	Flow      flow.Flow `json:"flow"`
	// Input is what the call's answer is. If the call is allowed, later flows hold it.
	Input flow.Input `json:"input"`

	Allowed bool `json:"allowed"`
	// Rules holds the rule that denied the call, or else all that let it pass.
	Rules []Rule `json:"rules"`
}

// A Rule names a rule of a card.
type Rule struct {
	Name flow.Rule `json:"name"`
	Hash string    `json:"hash"`
}

// Decide applies a card's rules in their order. It returns the rules that a
// receipt names, and why the flow is denied, or "".
func Decide(rules []Rule, f flow.Flow) (deciding []Rule, objection string) {
	for i, r := range rules {
		if objection := r.Name.Objection(f); objection != "" {
			return rules[i : i+1], objection
		}
	}
	return rules, ""
}

// Sign returns the receipt as a compact JWS.
func (r Receipt) Sign(key crypto.Signer) (string, error) {
	payload, err := canon.Marshal(r)
	if err != nil {
		return "", err
	}
	signer, err := jws.NewSigner(key, mediaType)
	if err != nil {
		return "", err
	}
	return signer.SignChecked(payload)
}

// Open reverses Sign.
func Open(signed string, keys []warrant.PublicKey) (r Receipt, _ error) {
	message, err := jws.Parse(signed, mediaType)
	if err != nil {
		return r, err
	}
	if _, err := message.Verify(keys...); err != nil {
		return r, err
	}
	if err := strictjson.Unmarshal(message.Payload(), &r); err != nil {
		return r, err
	}
	return r, cmp.Or(r.Flow.Check(), r.Input.Check())
}

// Taint returns what the agent has read once this verdict is made.
func (r Receipt) Taint() []flow.Input {
	if r.Allowed {
		return flow.Union(r.Flow.Inputs, r.Input)
	}
	return r.Flow.Inputs
}

// Hash returns what the next receipt names a signed one by.
func Hash(signed string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(signed))) }
