package warrant

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/warrant-ca/wcad/internal/parallel"
)

// A StatusChecker says whether any certificate of a chain is revoked. The
// Client of package ocsp is one.
type StatusChecker interface {
	// CheckStatus returns nil only if it has fresh, authentic proof that every
	// link is good. An error that wraps Revoked is reported as such, and any
	// other as StatusUnavailable. It may be called concurrently.
	CheckStatus(ctx context.Context, links []Link) error
}

// Config says what a Verifier trusts.
type Config struct {
	// Roots are the pinned roots. There must be at least one.
	Roots []WCACertificate
	// Known are Domain WCA certificates that short chain entries may refer to.
	// They are checked like any other.
	Known []WCACertificate
	// Status checks revocation. It is required unless Offline is set.
	Status StatusChecker
	// Offline skips revocation: a revoked source's warrants then pass.
	Offline bool
	// Now returns the time at which warrants are judged. The default is time.Now.
	Now    func() time.Time
	Limits Limits
}

// A Verifier checks warrant certificates. It is safe for concurrent use, and
// is meant to be kept: it remembers the chains that it has checked.
type Verifier struct {
	trust  trust
	status StatusChecker
	now    func() time.Time
	limits Limits
	chains *lru.Cache[Digest, *Chain]
}

const (
	cachedChains  = 4096
	statusWorkers = 8 // status checks wait on the network, not on a core
)

// NewVerifier returns a Verifier for the configuration.
func NewVerifier(config Config) (*Verifier, error) {
	if len(config.Roots) == 0 {
		return nil, errors.New("a verifier needs a root")
	}
	if config.Offline == (config.Status != nil) {
		return nil, errors.New("a verifier needs exactly one of Status and Offline")
	}
	for _, root := range config.Roots {
		if err := checkRoot(root); err != nil {
			return nil, fmt.Errorf("cannot pin %s as a root: %w", root.ID, err)
		}
	}
	chains, err := lru.New[Digest, *Chain](cachedChains)
	if err != nil {
		return nil, err
	}
	return &Verifier{
		trust:  trust{cloneAll(config.Roots), cloneAll(config.Known)},
		status: config.Status,
		now:    clockOr(config.Now),
		limits: config.Limits.withDefaults(),
		chains: chains,
	}, nil
}

func clockOr(now func() time.Time) func() time.Time {
	if now == nil {
		return time.Now
	}
	return now
}

// Verify returns nil if c is a valid warrant, and else an error that wraps a [Reason].
func (v *Verifier) Verify(ctx context.Context, c *Certificate) error {
	return v.VerifyBatch(ctx, []*Certificate{c})[0].Err
}

// VerifyBatch gives each certificate the verdict that Verify would. It uses
// all cores, and checks each distinct chain, and its status, once.
func (v *Verifier) VerifyBatch(ctx context.Context, certificates []*Certificate) []Result {
	results := make([]Result, len(certificates))
	for i, c := range certificates {
		results[i].Certificate = c
		if c == nil || c.Credential == nil {
			results[i] = Result{Err: errNoCredential()}
		}
	}
	v.judge(ctx, results)
	return results
}

func errNoCredential() error { return Malformed.because("the warrant has no source certificate") }

// VerifyJSON is VerifyBatch for certificates that are still JSON.
func (v *Verifier) VerifyJSON(ctx context.Context, documents [][]byte) []Result {
	results := make([]Result, len(documents))
	parallel.For(len(documents), runtime.GOMAXPROCS(0), func(i int) {
		results[i].Certificate, results[i].Err = v.parse(documents[i])
	})
	v.judge(ctx, results)
	return results
}

func (v *Verifier) parse(document []byte) (*Certificate, error) {
	if limit := v.limits.MaxDocument(); len(document) > limit {
		return nil, TooLarge.because("the warrant takes more than %d bytes", limit)
	}
	c := new(Certificate)
	err := decode(document, v.limits, func(r reader) error {
		parts, err := c.readAttestation(r)
		if err == nil {
			c.Credential, err = newCredential(parts.source, parts.chain, v.limits)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

// VerifyCredential checks a source's certificates alone: chain, validity and status.
func (v *Verifier) VerifyCredential(ctx context.Context, credential *Credential) (*Chain, error) {
	if credential == nil {
		return nil, errNoCredential()
	}
	chain, err := v.currentChain(credential, v.now())
	if err == nil {
		err = v.checkStatus(ctx, chain)
	}
	if err != nil {
		return nil, err
	}
	return chain, nil
}

// A group is the items of a batch that share a credential.
type group struct {
	chain   func() (*Chain, error) // runs once
	members []*Result
}

// judge refuses those of the results that are not valid warrants.
func (v *Verifier) judge(ctx context.Context, results []Result) {
	now := v.now()
	var groups []*group
	groupOf := make(map[Digest]*group)
	for i := range results {
		if results[i].Err != nil {
			continue
		}
		credential := results[i].Certificate.Credential
		g := groupOf[credential.fingerprint]
		if g == nil {
			g = &group{chain: sync.OnceValues(func() (*Chain, error) { return v.currentChain(credential, now) })}
			groupOf[credential.fingerprint], groups = g, append(groups, g)
		}
		g.members = append(g.members, &results[i])
	}

	parallel.For(len(results), runtime.GOMAXPROCS(0), func(i int) {
		if c := results[i].Certificate; results[i].Err == nil {
			if err := v.checkAttestation(c, groupOf[c.Credential.fingerprint]); err != nil {
				results[i] = Result{Err: err}
			}
		}
	})

	// Status comes last, so that a forgery causes no request.
	if v.status != nil {
		parallel.For(len(groups), statusWorkers, func(i int) { v.refuseIfRevoked(ctx, groups[i]) })
	}
}

func (v *Verifier) checkAttestation(c *Certificate, g *group) error {
	a, source := &c.Attestation, &c.Credential.source
	if err := a.check(v.limits); err != nil {
		return err
	}
	if a.SourceID != source.SourceID {
		return SourceMismatch.because("the attestation names %s, and the certificate %s", a.SourceID, source.SourceID)
	}
	chain, err := g.chain()
	if err != nil {
		return err
	}
	if err := chain.window.check("the attestation's timestamp", a.Timestamp.time); err != nil {
		return err
	}
	if !source.PublicKey.Verify(a.Digest(), a.Signature) {
		return BadSignature.because("%s did not sign this call", source.SourceID)
	}
	return nil
}

func (v *Verifier) refuseIfRevoked(ctx context.Context, g *group) {
	status := sync.OnceValue(func() error {
		chain, err := g.chain()
		if err != nil {
			return err
		}
		return v.checkStatus(ctx, chain)
	})
	for _, result := range g.members {
		if result.Err == nil && status() != nil {
			*result = Result{Err: status()}
		}
	}
}

// currentChain returns the credential's chain if it is valid at now.
func (v *Verifier) currentChain(credential *Credential, now time.Time) (*Chain, error) {
	chain, ok := v.chains.Get(credential.fingerprint)
	if !ok {
		var err error
		if chain, err = v.trust.build(credential); err != nil {
			return nil, err
		}
		v.chains.Add(credential.fingerprint, chain)
	}
	return chain, chain.window.check("the time judged", now)
}

func (v *Verifier) checkStatus(ctx context.Context, chain *Chain) error {
	if v.status == nil {
		return nil
	}
	err := v.status.CheckStatus(ctx, chain.Links())
	if reason := ReasonOf(err); err == nil || reason == Revoked || reason == StatusUnavailable {
		return err
	}
	return StatusUnavailable.because("%w", err)
}
