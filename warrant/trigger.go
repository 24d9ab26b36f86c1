package warrant

import (
	"fmt"
	"strings"
)

// A Trigger is one of the draft's four grounds for revoking a certificate.
type Trigger string

// The grounds for revocation.
const (
	KeyCompromise     Trigger = "key-compromise"
	StandingChange    Trigger = "standing-change"
	Misrepresentation Trigger = "misrepresentation"
	OperatorDecision  Trigger = "operator"
)

// ParseTrigger reads a Trigger as a person types it.
func ParseTrigger(typed string) (Trigger, error) {
	switch t := Trigger(strings.ToLower(strings.TrimSpace(typed))); t {
	case KeyCompromise, StandingChange, Misrepresentation, OperatorDecision:
		return t, nil
	}
	return "", fmt.Errorf("%.64q is not a reason for revocation: give %s, %s, %s or %s",
		typed, KeyCompromise, StandingChange, Misrepresentation, OperatorDecision)
}
