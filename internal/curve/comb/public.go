package comb

import "github.com/warrant-ca/wcad/internal/curve/ifma"

// A Pair is the sum that verifies a signature: a multiple of the generator and
// a multiple of the signer's key.
type Pair struct{ Base, Key Product }

func (p *Pair) steps() int { return p.Base.table.windows + p.Key.table.windows }

// locate returns the product and window of a step. One term of the key comes
// first, so that only who knows the private key can make a partial sum equal a
// later term, which P-256's addition leaves to the standard library.
func (p *Pair) locate(step int) (product *Product, window int) {
	switch base := p.Base.table.windows; {
	case step == 0:
		return &p.Key, 0
	case step <= base:
		return &p.Base, step - 1
	default:
		return &p.Key, step - base
	}
}

// Public is a batch of pairs whose scalars are no secret: their digits become
// addresses. The tables of all Base products have one width, as have all Key's.
type Public []Pair

func (s Public) len() int { return len(s) }

// terms copies all entries before any is added, so that their cache misses overlap.
func (s Public) terms(i int, buf *termBuffer) []Term {
	terms := buf[:s[i].steps()]
	for step := range terms {
		p, window := s[i].locate(step)
		t, term := p.table, &terms[step]
		index, negative := p.digit(uint(window), uint(t.width))
		at := (window<<(t.width-1) + int(index)) * t.group.Coordinates
		term.Negative = negative
		for c := range t.group.Coordinates {
			term.Coordinates[c] = t.coordinates[at+c]
		}
	}
	return terms
}

func (s Public) feed(k *ifma.Kernels, start, end int) Feed {
	f := &publicFeed{kernels: k, pairs: s[start:end], step: -1}
	f.aim(0)
	return f
}

// A publicFeed works out each step's addresses one step early, for prefetching.
type publicFeed struct {
	kernels  *ifma.Kernels
	pairs    []Pair
	step     int
	entries  [2]ifma.Pointers // by the parity of the step
	negative [2]ifma.Row
}

func (f *publicFeed) aim(step int) {
	entries, negative := &f.entries[step&1], &f.negative[step&1]
	first, window := f.pairs[0].locate(step)
	ofKey := first == &f.pairs[0].Key
	width, stride := first.table.width, first.table.group.Coordinates
	start := window << (width - 1)
	for lane := range f.pairs {
		p := &f.pairs[lane].Base
		if ofKey {
			p = &f.pairs[lane].Key
		}
		var index uint64
		index, negative[lane] = p.digit(uint(window), uint(width))
		entries[lane] = &p.table.coordinates[(start+int(index))*stride]
	}
	for lane := len(f.pairs); lane < ifma.Lanes; lane++ {
		entries[lane] = entries[0] // an idle lane must still read valid memory
	}
}

func (f *publicFeed) Next() *ifma.Row {
	f.step++
	steps := f.pairs[0].steps()
	if f.step == steps {
		return nil
	}
	if f.step+1 < steps {
		f.aim(f.step + 1)
	}
	return &f.negative[f.step&1]
}

func (f *publicFeed) Load(dst *ifma.Vec, coordinate int) {
	f.kernels.Gather(dst, &f.entries[f.step&1], &f.entries[(f.step+1)&1], coordinate*len(Coordinate{}))
}
