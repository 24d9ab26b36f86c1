package translog

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// notLogged is the reason for refusing a certificate with no proof of inclusion.
const notLogged warrant.Reason = "not_logged"

// failureAge is how long a missing proof is not asked for again.
const failureAge = 5 * time.Second

// A Requirement refuses certificates that are not in their CA's log. It is not
// safe for concurrent use.
type Requirement struct {
	verifier *warrant.Verifier
	given    map[warrant.Serial]Proof
	logs     []*Client
	checked  *simplelru.LRU[warrant.Digest, outcome]
}

type outcome struct {
	err error
	at  time.Time
}

// NewRequirement returns a Requirement that takes proofs from files, and else
// from the logs at the public addresses.
func NewRequirement(verifier *warrant.Verifier, proofFiles, publicURLs []string) (*Requirement, error) {
	checked, err := simplelru.NewLRU[warrant.Digest, outcome](1<<14, nil)
	r := &Requirement{verifier: verifier, given: map[warrant.Serial]Proof{}, checked: checked}
	for _, path := range proofFiles {
		text, err := textfile.Read(path, maxProofSize)
		if err != nil {
			return nil, err
		}
		var proof Proof
		if err := strictjson.Unmarshal(text, &proof); err != nil {
			return nil, fmt.Errorf("%s is not a log proof: %w", path, err)
		}
		r.given[proof.Serial] = proof
	}
	for _, address := range publicURLs {
		public, err := wcaname.ParsePublicURL(address)
		if err != nil {
			return nil, err
		}
		r.logs = append(r.logs, NewClient(public, nil))
	}
	return r, err
}

// Check returns nil if the credential is proven to be in the log, and else an error that wraps a Reason.
func (r *Requirement) Check(ctx context.Context, credential *warrant.Credential) error {
	// By the whole credential: the same certificate under another issuer is another matter.
	text, err := credential.MarshalJSON()
	if err != nil {
		return err
	}
	key := warrant.Hash(text)
	if o, ok := r.checked.Get(key); ok && (o.err == nil || time.Since(o.at) < failureAge) {
		return o.err
	}
	chain, err := r.verifier.VerifyCredential(ctx, credential)
	if err != nil {
		return err
	}
	if err = r.prove(ctx, credential.Source(), chain.WCAs()); err != nil {
		err = fmt.Errorf("%w: %w", notLogged, err)
	}
	r.checked.Add(key, outcome{err, time.Now()})
	return err
}

// prove finds a source in a log that the root certified. Another organisation's
// daemon has a log that its WCA's parent certified instead. That counts only if
// the delegation is itself proven in the same way: else a stolen WCA key could
// certify a WCA and a log of its own, which no monitor reads.
func (r *Requirement) prove(ctx context.Context, source warrant.SourceCertificate, wcas []warrant.WCACertificate) error {
	return r.proveUnder(ctx, source.Serial(), source.Digest(), wcas)
}

// proveUnder proves a certificate whose chain is wcas.
func (r *Requirement) proveUnder(ctx context.Context, serial warrant.Serial, digest warrant.Digest, wcas []warrant.WCACertificate) error {
	err := errors.New("no proof was given for certificate " + serial.String())
	for proof, fetchErr := range r.proofs(ctx, serial) {
		if fetchErr != nil {
			err = fmt.Errorf("certificate %s: %w", serial, fetchErr)
			continue
		}
		top := roots(wcas)
		if err = proof.verify(digest, wcas[0], top); err == nil {
			return nil
		}
		for i := 1; i < len(wcas)-len(top); i++ {
			if delegate := wcas[i-1]; proof.verify(digest, wcas[0], wcas[i:i+1]) == nil {
				return r.proveUnder(ctx, delegate.Serial(), delegate.Digest(), wcas[i:])
			}
		}
	}
	return err
}

// proofs yields the proof that was given for a serial, or else each log's.
func (r *Requirement) proofs(ctx context.Context, serial warrant.Serial) iter.Seq2[Proof, error] {
	return func(yield func(Proof, error) bool) {
		if proof, ok := r.given[serial]; ok {
			yield(proof, nil)
			return
		}
		for _, log := range r.logs {
			if !yield(log.Proof(ctx, serial)) {
				return
			}
		}
	}
}
