// Package assurance sets a provenance layer to one of the Assurance Profiles for
// Agent Ecosystems (APAE), and lets an agent write Execution Context Tokens for it.
//
// An operator puts a [Config] in the layer's configuration. An agent describes
// what it did in a [Task], and sends the token with its next call.
// docs/assurance.md describes the policy file and what each profile enforces.
package assurance

import (
	"crypto"
	"fmt"
	"strings"

	"github.com/warrant-ca/wcad/internal/apae/ect"
)

// A Profile selects the mechanisms that a layer enforces.
type Profile string

// The profiles, from the weakest to the strongest.
const (
	Relaxed   Profile = "relaxed"
	Standard  Profile = "standard"
	Regulated Profile = "regulated"
)

// Off stops a layer from enforcing the profile that it last ran with, and its log
// records that. With no Config at all, such a layer refuses to start.
const Off Profile = "off"

// UnmarshalText reads a profile's name or URN, in any case.
func (p *Profile) UnmarshalText(text []byte) error {
	switch name := Profile(strings.TrimPrefix(strings.ToLower(string(text)), ect.ProfileURN)); name {
	case Relaxed, Standard, Regulated, Off:
		*p = name
		return nil
	}
	return fmt.Errorf("%.60q is not a profile; use relaxed, standard or regulated", text)
}

// Config turns assurance on in a layer.
type Config struct {
	// Profile holds for every workflow that the policy gives no other. It may be
	// left out if the policy names it.
	Profile Profile
	// PolicyFile names the policy. Without one, the profile's defaults hold. A layer
	// that last ran with a policy does not start without one.
	PolicyFile string
	// Key signs the layer's tokens. It is Ed25519 or P-256, and must be the same
	// after a restart, or other domains will refuse the tokens that it signed before.
	Key crypto.Signer
}
