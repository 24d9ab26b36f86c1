package warrant

import "cmp"

const (
	maxChainLength    = 8         // WCAs between a source and its root
	maxScopeLength    = 256       // domains of one WCA
	maxCredentialSize = 256 << 10 // JSON of a source certificate and its chain
	maxAgentID        = 4 << 10
)

// Limits bounds what is signed and verified. A zero field takes its default.
type Limits struct {
	MaxQuery    int // bytes; default 1 MiB
	MaxResponse int // bytes; default 16 MiB
	MinNonce    int // bytes; default 16, the least that the draft allows
	MaxNonce    int // bytes; default 64
	MaxDepth    int // levels of JSON; default 64
}

func (l Limits) withDefaults() Limits {
	return Limits{
		MaxQuery:    cmp.Or(l.MaxQuery, 1<<20),
		MaxResponse: cmp.Or(l.MaxResponse, 16<<20),
		MinNonce:    cmp.Or(l.MinNonce, 16),
		MaxNonce:    cmp.Or(l.MaxNonce, 64),
		MaxDepth:    cmp.Or(l.MaxDepth, 64),
	}
}

// MaxDocument returns the size of the largest warrant certificate, as JSON,
// that the limits admit. An escaped byte takes up to six.
func (l Limits) MaxDocument() int {
	l = l.withDefaults()
	return 6*(l.MaxQuery+l.MaxResponse) + 2*l.MaxNonce + 2*maxCredentialSize
}
