package warrant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/curve"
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
	// TreeSigned accepts attestations that carry a [BatchProof].
	TreeSigned bool
	// TableMemory bounds the bytes of precomputed tables, which make a busy
	// key's signatures several times faster to check and take up to 384 KiB
	// each. The default is 256 MiB; a negative value means none.
	TableMemory int
}

// A Verifier checks warrant certificates. It is safe for concurrent use, and
// is meant to be kept: it remembers the chains and keys that it has checked.
type Verifier struct {
	trust      trust
	status     StatusChecker
	now        func() time.Time
	limits     Limits
	treeSigned bool

	parser     *parser
	chains     memo[Chain] // by the credential's fingerprint
	signatures *curve.Verifier
}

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
	limits := config.Limits.withDefaults()
	signatures := curve.NewVerifier(cmp.Or(config.TableMemory, 256<<20))
	return &Verifier{
		trust:      trust{cloneAll(config.Roots), cloneAll(config.Known), signatures},
		status:     config.Status,
		now:        clockOr(config.Now),
		limits:     limits,
		treeSigned: config.TreeSigned,
		parser:     &parser{limits: limits},
		signatures: signatures,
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
	inSpans(len(documents), func(start, end int) {
		for i := start; i < end; i++ {
			results[i].Certificate, results[i].Err = v.parser.parse(documents[i])
		}
	})
	v.judge(ctx, results)
	return results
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

// currentChain checks that the credential's chain is valid at now. A chain that
// fails only on the time is returned along with the error.
func (v *Verifier) currentChain(credential *Credential, now time.Time) (*Chain, error) {
	chain := v.chains.get(credential.fingerprint[:])
	if chain == nil {
		var err error
		if chain, err = v.trust.build(credential); err != nil {
			return nil, err
		}
		v.chains.add(credential.fingerprint[:], chain, credential.size())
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
