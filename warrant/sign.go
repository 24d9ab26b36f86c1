package warrant

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/warrant-ca/wcad/internal/parallel"
)

// SignerConfig says who signs.
type SignerConfig struct {
	// Key is the source's private key. It must be safe for concurrent use.
	Key crypto.Signer
	// Credential certifies Key.
	Credential *Credential
	// Now stamps calls that have no timestamp. The default is time.Now.
	Now    func() time.Time
	Limits Limits
}

// A Signer turns a source's calls into warrant certificates. It is safe for
// concurrent use.
type Signer struct {
	key        crypto.Signer
	credential *Credential
	window     window
	now        func() time.Time
	limits     Limits
}

// NewSigner returns a Signer, after checking that the credential is the key's.
func NewSigner(config SignerConfig) (*Signer, error) {
	if config.Key == nil || config.Credential == nil {
		return nil, errors.New("a signer needs a key and a credential")
	}
	source := config.Credential.source
	key, err := NewPublicKey(config.Key.Public())
	if err != nil {
		return nil, err
	}
	if key != source.PublicKey {
		return nil, fmt.Errorf("the certificate of %s is for key %s, not for key %s", source.SourceID, source.PublicKey.ID(), key.ID())
	}
	return &Signer{
		key:        config.Key,
		credential: config.Credential,
		window:     validity(source, config.Credential.chain),
		now:        clockOr(config.Now),
		limits:     config.Limits.withDefaults(),
	}, nil
}

// Sign returns the warrant certificate for a call, sharing the call's bytes.
//
// A call with no timestamp gets the present time, and is refused if the
// credential is not valid then. A timestamp that is given is signed as it is.
func (s *Signer) Sign(ctx context.Context, call Call) (*Certificate, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if call.Timestamp.IsZero() {
		call.Timestamp = NewTimestamp(s.now().Truncate(time.Millisecond))
		if err := s.window.check("the time now", call.Timestamp.time); err != nil {
			return nil, err
		}
	}
	if err := call.check(s.limits); err != nil {
		return nil, err
	}
	signature, err := call.Digest().Sign(s.key)
	if err != nil {
		return nil, fmt.Errorf("signing: %w", err)
	}
	return &Certificate{
		Attestation: Attestation{Call: call, SourceID: s.credential.source.SourceID, Signature: signature},
		Credential:  s.credential,
	}, nil
}

// SignBatch gives each call the result that Sign would, using all cores.
func (s *Signer) SignBatch(ctx context.Context, calls []Call) []Result {
	results := make([]Result, len(calls))
	parallel.For(len(calls), runtime.GOMAXPROCS(0), func(i int) {
		results[i].Certificate, results[i].Err = s.Sign(ctx, calls[i])
	})
	return results
}
