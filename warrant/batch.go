package warrant

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/parallel"
)

// A span has enough items to share an inversion well, and few enough that their
// working memory stays in a core's cache.
const minSpan, maxSpan = 2 * curve.Lanes, 256

// inSpans cuts n items into spans and works on them on all cores. The spans get
// shorter towards the end, so that the cores finish together although they
// wake at different times.
func inSpans(n int, work func(start, end int)) {
	cores := runtime.GOMAXPROCS(0)
	shortest := min(minSpan, divideUp(n, cores))
	bounds := []int{0}
	for done := 0; done < n; bounds = append(bounds, done) {
		span := min(max((n-done)/(2*cores-1), shortest), maxSpan)
		if span > curve.Lanes {
			span = curve.Lanes * divideUp(span, curve.Lanes)
		}
		done = min(done+span, n)
	}
	parallel.For(len(bounds)-1, cores, func(i int) { work(bounds[i], bounds[i+1]) })
}

func divideUp(a, b int) int { return (a + b - 1) / b }

// A group is what the items of a batch that have one credential share. Its
// chain is worked out once.
type group struct {
	chain  func() (*Chain, error)
	forged func() error // so that a forgery costs no more than a valid warrant
	// genuine is set if some member passes every check but that of status.
	genuine bool
	status  error
}

// A grouper finds the groups of one batch, for all of its spans.
type grouper struct {
	verifier *Verifier
	now      time.Time
	mu       sync.Mutex
	known    map[Digest]*group
}

// fill sets the group of each result that has no error yet.
func (g *grouper) fill(groups []*group, results []Result) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i, result := range results {
		if result.Err != nil {
			continue
		}
		credential := result.Certificate.Credential
		if groups[i] = g.known[credential.fingerprint]; groups[i] == nil {
			groups[i] = &group{
				chain: sync.OnceValues(func() (*Chain, error) { return g.verifier.currentChain(credential, g.now) }),
				forged: sync.OnceValue(func() error {
					return BadSignature.because("%s did not sign this call", credential.source.SourceID)
				}),
			}
			g.known[credential.fingerprint] = groups[i]
		}
	}
}

// judge refuses those of the results that are not valid warrants.
func (v *Verifier) judge(ctx context.Context, results []Result) {
	groups, grouper := make([]*group, len(results)), grouper{verifier: v, now: v.now(), known: map[Digest]*group{}}
	inSpans(len(results), func(start, end int) {
		grouper.fill(groups[start:end], results[start:end])
		v.checkAttestations(results[start:end], groups[start:end])
	})
	// Status comes last, so that a forgery causes no request.
	if v.status != nil {
		v.refuseRevoked(ctx, results, groups)
	}
}

func (v *Verifier) checkAttestations(results []Result, groups []*group) {
	digests := make([]Digest, len(results))
	items := make([]curve.Item, 0, len(results))
	for i := range results {
		c := results[i].Certificate
		if results[i].Err != nil {
			continue
		}
		var err error
		if digests[i], err = v.checkAllButSignature(c, groups[i]); err != nil {
			results[i] = Result{Err: err}
			continue
		}
		items = append(items, c.Credential.source.PublicKey.item(&digests[i], c.Attestation.Signature))
	}

	valid := v.signatures.Verify(items)
	for i := range results {
		if results[i].Err != nil {
			continue
		}
		switch {
		case valid[0]:
		case results[i].Certificate.Attestation.BatchProof != nil && !v.treeSigned:
			results[i] = Result{Err: BadSignature.because("the call is part of a tree-signed batch, which this verifier is not set to accept")}
		default:
			results[i] = Result{Err: groups[i].forged()}
		}
		valid = valid[1:]
	}
}

// checkAllButSignature returns the digest that the signature must cover.
func (v *Verifier) checkAllButSignature(c *Certificate, g *group) (Digest, error) {
	a, source := &c.Attestation, &c.Credential.source
	if err := a.check(v.limits); err != nil {
		return Digest{}, err
	}
	if a.SourceID != source.SourceID {
		return Digest{}, SourceMismatch.because("the attestation names %s, and the certificate %s", a.SourceID, source.SourceID)
	}
	chain, err := g.chain()
	if err != nil {
		return Digest{}, err
	}
	if err := chain.window.check("the attestation's timestamp", a.Timestamp.time); err != nil {
		return Digest{}, err
	}
	if a.BatchProof == nil || !v.treeSigned {
		return a.Digest(), nil
	}
	digest, ok := a.BatchProof.signed(a.Digest())
	if !ok {
		return Digest{}, BadSignature.because("the path of batch_proof does not fit its index and size")
	}
	return digest, nil
}

// statusWorkers exceeds the cores because status checks wait on the network.
const statusWorkers = 8

func (v *Verifier) refuseRevoked(ctx context.Context, results []Result, groups []*group) {
	var genuine []*group
	for i, g := range groups {
		if results[i].Err == nil && !g.genuine {
			g.genuine, genuine = true, append(genuine, g)
		}
	}
	parallel.For(len(genuine), statusWorkers, func(i int) {
		chain, err := genuine[i].chain()
		if err == nil {
			err = v.checkStatus(ctx, chain)
		}
		genuine[i].status = err
	})
	for i, g := range groups {
		if results[i].Err == nil && g.status != nil {
			results[i] = Result{Err: g.status}
		}
	}
}
