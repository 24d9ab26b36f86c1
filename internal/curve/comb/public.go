package comb

import "github.com/warrant-ca/wcad/internal/curve/ifma"

// A Pair is the sum that verifies a signature: a multiple of the generator and
// a multiple of the signer's key.
type Pair [2]Product

// The places in a Pair.
const (
	Base = iota
	Key
)

func (p *Pair) steps() int { return p[Base].table.windows + p[Key].table.windows }

// locate returns the place and window of a step. One term of the key comes
// first, so that only who knows the private key can make a partial sum equal a
// later term, which P-256's addition leaves to the standard library.
func (p *Pair) locate(step int) (place, window int) {
	switch base := p[Base].table.windows; {
	case step == 0:
		return Key, 0
	case step <= base:
		return Base, step - 1
	default:
		return Key, step - base
	}
}

// Public is a batch of pairs whose scalars are no secret: their digits become
// addresses. All tables in the same place of a pair have the same shape.
type Public []Pair

func (s Public) len() int { return len(s) }

func (s Public) terms(i int, buf *termBuffer) []Term {
	terms := buf[:s[i].steps()]
	var entries [len(buf)][]Coordinate
	for step := range terms {
		place, window := s[i].locate(step)
		p := &s[i][place]
		index, negative := p.digit(window)
		terms[step].Negative = negative
		entries[step] = p.table.entry(window, int(index))
	}
	// Go has no prefetch. A tight loop that reads a byte from each end of every
	// entry makes their cache misses overlap.
	for step := range terms {
		entry, term := entries[step], &terms[step]
		term.Coordinates[0][0], term.Coordinates[1][0] = entry[0][0], entry[len(entry)-1][0]
	}
	for step := range terms {
		copy(terms[step].Coordinates[:], entries[step])
	}
	return terms
}

func (s Public) feed(k *ifma.Kernels, start, end int) Feed {
	f := &publicFeed{kernels: k, shape: &s[start], step: -1}
	for lane := range ifma.Lanes {
		pair := &s[min(start+lane, end-1)] // an idle lane must still read a table
		for place := range pair {
			f.digits[place].set(lane, &pair[place])
			table := &pair[place].table.coordinates[0]
			f.entries[place][0].Tables[lane], f.entries[place][1].Tables[lane] = table, table
		}
	}
	f.aim(0)
	return f
}

// A publicFeed works out each step's addresses one step early, for prefetching.
type publicFeed struct {
	kernels   *ifma.Kernels
	shape     *Pair
	digits    [2]laneDigits      // by place
	entries   [2][2]ifma.Entries // by place, and the parity of the step
	negative  [2]ifma.Row        // by the parity of the step
	step      int
	now, next *ifma.Entries
}

func (f *publicFeed) aim(step int) {
	place, window := f.shape.locate(step)
	t := f.shape[place].table
	stride := uint64(t.group.Coordinates * len(Coordinate{}))
	f.next = &f.entries[place][step&1]
	f.digits[place].window(t, window, uint64(window)*t.entries*stride, stride, &f.next.Offsets, &f.negative[step&1])
}

func (f *publicFeed) Next() *ifma.Row {
	if f.step++; f.step == f.shape.steps() {
		return nil
	}
	if f.now = f.next; f.step+1 < f.shape.steps() {
		f.aim(f.step + 1)
	}
	return &f.negative[f.step&1]
}

func (f *publicFeed) Load(dst *ifma.Vec, coordinate int) {
	f.kernels.Gather(dst, f.now, f.next, coordinate*len(Coordinate{}))
}
