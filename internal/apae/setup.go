package apae

import (
	"errors"
	"fmt"

	"github.com/warrant-ca/wcad/provenance/assurance"
)

// A Setup is what a layer was started with. The log has one for each change.
type Setup struct {
	Policy  string            `json:"policy_hash,omitempty"` // of the policy's text, if there is one
	Profile assurance.Profile `json:"profile"`               // empty if none was named
}

func (s Setup) enforces() bool { return s.Profile != "" && s.Profile != assurance.Off }

// recordSetup takes a setting that is left out for a slip: only an operator's
// word, which the log then keeps, ends what the last start enforced.
func (s *step) recordSetup() error {
	switch last, next := s.setup, s.policy.setup; {
	case last.enforces() && next.Profile == "":
		return fmt.Errorf("the layer last enforced the assurance profile %s, and now has none; give --profile %[1]s again, or --profile off to stop enforcing it", last.Profile)
	case last.Policy != "" && next.enforces() && next.Policy == "":
		return errors.New(`the layer last enforced an assurance policy, and now has none; give --assurance-policy again, which may hold just {"version": 1}`)
	case next != last && (last.enforces() || next.enforces()):
		s.Setup = &next
	}
	return nil
}
