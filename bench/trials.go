package main

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"fmt"
	"runtime"
	"slices"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/warrant-ca/wcad/internal/parallel"
	"github.com/warrant-ca/wcad/warrant"
)

const rounds = 11

// An algorithm is a kind of source key.
type algorithm struct {
	name, library string
	newKey        func() crypto.Signer
}

func trials(wcad string) []trial {
	ed, p256 := algorithm{"Ed25519", "crypto/ed25519", newEd25519Key}, algorithm{"P-256", "crypto/ecdsa", newP256Key}
	all := []trial{
		{"Ed25519 verify", ed.library, aims{3.5, 15}, ed.verify},
		{"Ed25519 verify", "curve25519-voi batch", aims{0, 3}, ed.verifyBesideVoi},
		{"P-256 verify", p256.library, aims{2, 10}, p256.verify},
		{"Ed25519 sign", ed.library, aims{1, 5}, ed.sign},
		{"Ed25519 sign", "curve25519-voi", aims{}, ed.signBesideVoi},
		{"P-256 sign", p256.library, aims{1, 2}, p256.sign},
	}
	for _, a := range []algorithm{ed, p256} {
		all = append(all, trial{a.name + " `wcad verify`", "bare " + a.library, aims{1.5, 4}, func() figures { return a.command(wcad) }})
	}
	for _, a := range []algorithm{ed, p256} {
		all = append(all, trial{a.name + " verify, two cores", "one core", aims{1.8, 1.8}, a.twoCores})
		for _, percent := range []int{1, 50} {
			name := fmt.Sprintf("%s verify, %d%% forged", a.name, percent)
			all = append(all, trial{name, "none forged", withinTenPercent, func() figures { return a.forged(percent) }})
		}
		all = append(all,
			trial{a.name + " verify, 10,000 keys once each, chains known", a.library, withinTenPercent, a.knownChains},
			trial{a.name + " verify, 10,000 keys once each, chains new", a.library + " and the issuer's signature", withinTenPercent, a.newChains},
			trial{a.name + " verify, batch of one, no table", a.library, withinTenPercent, a.verifyOne},
			trial{a.name + " sign, batch of one", a.library, withinTenPercent, a.signOne})
	}
	return append(all,
		trial{"crypto/ed25519 itself, two cores", "one core", aims{}, ed.libraryOnTwoCores},
		trial{"Peak memory of `wcad verify`, 1,000,000 warrants", "100,000 warrants", withinTenPercent, func() figures { return ed.memory(wcad) }},
		trial{"SoftHSM2 sign, all sessions, two cores", "one signature after another", aims{}, hsmSessions},
		trial{"SoftHSM2 sign, tree-signed", "one signature a response", aims{50, 50}, hsmTree})
}

func (a algorithm) batch() workload { return newWorkload(a.newKey, busySources, batchSize) }

// verifying is our side of a verification: one verifier, whose keys have earned their tables.
func (w workload) verifying() side {
	v := w.verifier(0)
	return repeated(cpuTime, batchSize, func() { w.verifyWith(v, 0) })
}

func (a algorithm) verify() figures {
	w := a.batch()
	return alternate(rounds, w.verifying(), repeated(cpuTime, batchSize, w.verifyWithLibrary))
}

// verifyBesideVoi gives the peer its best case: keys expanded beforehand, and no forgery to find.
func (a algorithm) verifyBesideVoi() figures {
	w := a.batch()
	expanded, keys := map[string]*voi.ExpandedPublicKey{}, make([]*voi.ExpandedPublicKey, batchSize)
	for i := range keys {
		key := w.keys[i].(ed25519.PublicKey)
		if expanded[string(key)] == nil {
			expanded[string(key)] = must(voi.NewExpandedPublicKey(voi.PublicKey(key)))
		}
		keys[i] = expanded[string(key)]
	}
	peer := voi.NewBatchVerifierWithCapacity(batchSize)
	return alternate(rounds, w.verifying(), repeated(cpuTime, batchSize, func() {
		peer.Reset()
		for i, key := range keys {
			attestation := &w.warrants[i].Attestation
			d := attestation.Digest()
			peer.AddExpanded(key, d[:], attestation.Signature)
		}
		expect(peer.VerifyBatchOnly(nil))
	}))
}

func (a algorithm) twoCores() figures {
	w := a.batch()
	v := w.verifier(0)
	return onTwoCores(func() { w.verifyWith(v, 0) })
}

// libraryOnTwoCores shows how much a second core is worth on this machine.
func (a algorithm) libraryOnTwoCores() figures {
	w := a.batch()
	return onTwoCores(func() {
		parallel.For(batchSize, runtime.GOMAXPROCS(0), func(i int) { w.slice(i, i+1).verifyWithLibrary() })
	})
}

func onTwoCores(batch func()) figures {
	timed := repeated(wallTime, batchSize, batch)
	two := func(round int) float64 {
		runtime.GOMAXPROCS(2)
		return timed(round)
	}
	one := func(round int) float64 {
		runtime.GOMAXPROCS(1)
		var cores, rates float64
		onEachCore(func() { cores, rates = cores+1, rates+1/timed(round) })
		return cores / rates
	}
	return alternate(2*rounds, two, one)
}

func (a algorithm) forged(percent int) figures {
	w := a.batch()
	forgeries, v, count := w, w.verifier(0), batchSize*percent/100
	forgeries.warrants = slices.Clone(w.warrants)
	for i := range count {
		altered := *w.warrants[i*batchSize/count]
		altered.Attestation.Query = []byte("GET /something-else")
		forgeries.warrants[i*batchSize/count] = &altered
	}
	return alternate(rounds,
		repeated(cpuTime, batchSize, func() { forgeries.verifyWith(v, count) }),
		repeated(cpuTime, batchSize, func() { w.verifyWith(v, 0) }))
}

const rareKeys, rareRounds = 10_000, 20

func (w workload) share(round int) workload {
	return w.slice(round*rareKeys/rareRounds, (round+1)*rareKeys/rareRounds)
}

func (a algorithm) knownChains() figures {
	w := newWorkload(a.newKey, rareKeys, rareKeys)
	v := w.verifier(0)
	for _, c := range w.warrants {
		must(v.VerifyCredential(context.Background(), c.Credential))
	}
	return alternate(rareRounds,
		once(rareKeys/rareRounds, func(round int) { w.share(round).verifyWith(v, 0) }),
		once(rareKeys/rareRounds, func(round int) { w.share(round).verifyWithLibrary() }))
}

// newChains has the library check each source's certificate too, as any verifier must.
func (a algorithm) newChains() figures {
	w := newWorkload(a.newKey, rareKeys, rareKeys)
	v := w.verifier(0)
	return alternate(rareRounds,
		once(rareKeys/rareRounds, func(round int) { w.share(round).verifyWith(v, 0) }),
		once(rareKeys/rareRounds, func(round int) {
			w.share(round).verifyWithLibrary()
			for _, c := range w.share(round).warrants {
				source := c.Credential.Source()
				libraryVerify(w.key.Public(), source.Digest(), source.Signature)
			}
		}))
}

const singles = 256

func (a algorithm) verifyOne() figures {
	w := a.batch().slice(0, singles)
	v := w.verifier(-1)
	return alternate(rounds, repeated(cpuTime, singles, func() {
		for i := range singles {
			w.slice(i, i+1).verifyWith(v, 0)
		}
	}), repeated(cpuTime, singles, w.verifyWithLibrary))
}

func (a algorithm) signOne() figures {
	key, calls := a.newKey(), newCalls(singles)
	signer := must(warrant.NewSigner(newCA().enrol(key)))
	return alternate(rounds, repeated(cpuTime, singles, func() {
		for i := range calls {
			signBatch(signer, calls[i:i+1])
		}
	}), repeated(cpuTime, singles, func() { librarySign(key, calls) }))
}

// signBeside times a batch from one source, as every signer's is.
func (a algorithm) signBeside(peer func(key crypto.Signer, calls []warrant.Call)) figures {
	key, calls := a.newKey(), newCalls(batchSize)
	signer := must(warrant.NewSigner(newCA().enrol(key)))
	return alternate(rounds,
		repeated(cpuTime, batchSize, func() { signBatch(signer, calls) }),
		repeated(cpuTime, batchSize, func() { peer(key, calls) }))
}

func (a algorithm) sign() figures { return a.signBeside(librarySign) }

func (a algorithm) signBesideVoi() figures {
	return a.signBeside(func(key crypto.Signer, calls []warrant.Call) {
		for i := range calls {
			d := calls[i].Digest()
			voi.Sign(voi.PrivateKey(key.(ed25519.PrivateKey)), d[:])
		}
	})
}
