package warrant

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/parallel"
)

// SignerConfig says who signs.
type SignerConfig struct {
	// Key is the source's private key. It must be safe for concurrent use. If it
	// has a method Concurrency() int, as a key in an HSM may, a batch keeps that
	// many signatures in flight.
	Key crypto.Signer
	// Credential certifies Key.
	Credential *Credential
	// Now stamps calls that have no timestamp. The default is time.Now.
	Now    func() time.Time
	Limits Limits
	// TreeSigned signs each batch once, and gives every attestation a
	// [BatchProof]. It suits a slow key. Only verifiers that have set
	// [Config.TreeSigned] accept the result.
	TreeSigned bool
}

// A Signer turns a source's calls into warrant certificates. It is safe for
// concurrent use.
type Signer struct {
	key        crypto.Signer
	credential *Credential
	window     window // not the chain's: a cross-certificate may end first, and only some verifiers need it
	now        func() time.Time
	limits     Limits
	treeSigned bool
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
		window:     window{source.ValidFrom, source.ValidUntil},
		now:        clockOr(config.Now),
		limits:     config.Limits.withDefaults(),
		treeSigned: config.TreeSigned,
	}, nil
}

// Sign returns the warrant certificate for a call, sharing the call's bytes.
//
// A call with no timestamp gets the present time, and is refused if the
// source's certificate is not valid then. A timestamp that is given is signed as it is.
func (s *Signer) Sign(ctx context.Context, call Call) (*Certificate, error) {
	result := s.SignBatch(ctx, []Call{call})[0]
	return result.Certificate, result.Err
}

// SignBatch signs each call as Sign does, using all cores or, for a key held
// elsewhere, all its sessions. The clock is read once for the batch.
func (s *Signer) SignBatch(ctx context.Context, calls []Call) []Result {
	results, digests := make([]Result, len(calls)), make([]Digest, len(calls))
	stamp := sync.OnceValues(s.stamp)
	inMemory := curve.CanSign(s.key) && !s.treeSigned
	inSpans(len(calls), func(start, end int) {
		stopped := ctx.Err()
		for i := start; i < end; i++ {
			if results[i].Err = stopped; stopped == nil {
				results[i].Certificate, results[i].Err = s.prepare(&calls[i], stamp)
			}
			if results[i].Err == nil {
				digests[i] = results[i].Certificate.Attestation.Digest()
			}
		}
		if inMemory {
			s.signInMemory(accepted(results[start:end], digests[start:end]))
		}
	})
	switch {
	case s.treeSigned:
		s.signTree(accepted(results, digests))
	case !inMemory:
		s.signEach(ctx, results, digests)
	}
	return results
}

func (s *Signer) stamp() (Timestamp, error) {
	now := NewTimestamp(s.now().Truncate(time.Millisecond))
	return now, s.window.check("the time now", now.time)
}

// prepare returns a call's certificate, still unsigned.
func (s *Signer) prepare(call *Call, stamp func() (Timestamp, error)) (_ *Certificate, err error) {
	c := &Certificate{Attestation{Call: *call, SourceID: s.credential.source.SourceID}, s.credential}
	if call.Timestamp.IsZero() {
		if c.Attestation.Timestamp, err = stamp(); err != nil {
			return nil, err
		}
	}
	if err := c.Attestation.check(s.limits); err != nil {
		return nil, err
	}
	return c, nil
}

// accepted returns the results that have no error, and moves their digests to
// the front to match.
func accepted(results []Result, digests []Digest) ([]*Result, []Digest) {
	unsigned := make([]*Result, 0, len(results))
	for i := range results {
		if results[i].Err == nil {
			digests[len(unsigned)] = digests[i]
			unsigned = append(unsigned, &results[i])
		}
	}
	return unsigned, digests[:len(unsigned)]
}

// finish completes an unsigned result, or replaces it by the error.
func (r *Result) finish(signature []byte, proof *BatchProof, err error) {
	if err != nil {
		*r = Result{Err: fmt.Errorf("signing: %w", err)}
		return
	}
	r.Certificate.Attestation.Signature, r.Certificate.Attestation.BatchProof = signature, proof
}

func (s *Signer) signInMemory(unsigned []*Result, digests []Digest) {
	messages := make([][]byte, len(digests))
	for i := range digests {
		messages[i] = digests[i][:]
	}
	signatures, err := curve.Sign(s.key, messages)
	if err != nil {
		signatures = make([][]byte, len(messages))
	}
	for i, result := range unsigned {
		result.finish(signatures[i], nil, err)
	}
}

func (s *Signer) signTree(unsigned []*Result, digests []Digest) {
	if len(unsigned) == 0 {
		return
	}
	digest, proofs := buildTree(digests)
	signature, err := digest.Sign(s.key)
	for i, result := range unsigned {
		result.finish(slices.Clone(signature), &proofs[i], err)
	}
}

// signEach asks a key held elsewhere for one signature a call.
func (s *Signer) signEach(ctx context.Context, results []Result, digests []Digest) {
	sessions := runtime.GOMAXPROCS(0)
	if pool, ok := s.key.(interface{ Concurrency() int }); ok {
		sessions = pool.Concurrency()
	}
	unsigned, digests := accepted(results, digests)
	parallel.For(len(unsigned), sessions, func(i int) {
		var signature []byte
		err := ctx.Err()
		if err == nil {
			signature, err = digests[i].Sign(s.key)
		}
		unsigned[i].finish(signature, nil, err)
	})
}
