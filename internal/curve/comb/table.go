// Package comb multiplies a fixed point by a scalar without doubling: the
// scalar is cut into windows, and the product is the sum of one precomputed
// entry for each. The package picks the entries; a curve adds them up.
//
// Every digit is odd, between −(2ʷ−1) and 2ʷ−1 for windows of w bits. None is
// zero, so every product takes the same steps and no entry is the neutral point.
package comb

import (
	"encoding/binary"
	"math/bits"

	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

// A Coordinate is a reduced field element, little-endian.
type Coordinate = [32]byte

// Words returns c as four words, the least significant first.
func Words(c *Coordinate) [4]uint64 {
	le := binary.LittleEndian
	return [4]uint64{le.Uint64(c[0:]), le.Uint64(c[8:]), le.Uint64(c[16:]), le.Uint64(c[24:])}
}

// FromWords is the inverse of [Words].
func FromWords(words [4]uint64) (c Coordinate) {
	for i, w := range words {
		binary.LittleEndian.PutUint64(c[8*i:], w)
	}
	return c
}

// A Group describes the points that a table holds.
type Group struct {
	Order       [4]uint64 // an odd prime above 2¹⁹²
	Coordinates int       // in one entry: 2 or 3
}

// A Table holds (2j+1)·2ʷⁱ·P for every window i and every j below 2ʷ⁻¹. It
// does not change once built.
type Table struct {
	group          *Group
	width, windows int
	entries        uint64 // in a window
	coordinates    []Coordinate
}

func (g *Group) windows(width int) int {
	return (192 + bits.Len64(g.Order[3]) + width - 1) / width
}

// TableSize returns the bytes in a table whose windows have width bits.
func (g *Group) TableSize(width int) int {
	return g.windows(width) << (width - 1) * g.Coordinates * len(Coordinate{})
}

// NewTable calls fill for each window in rising order, to write its entries one
// after another.
func (g *Group) NewTable(width int, fill func(window []Coordinate)) *Table {
	t := &Table{group: g, width: width, windows: g.windows(width), entries: 1 << (width - 1)}
	t.coordinates = make([]Coordinate, g.TableSize(width)/len(Coordinate{}))
	for i := range t.windows {
		fill(t.window(i))
	}
	return t
}

func (t *Table) window(i int) []Coordinate {
	size := t.group.Coordinates << (t.width - 1)
	return t.coordinates[i*size : (i+1)*size]
}

func (t *Table) entry(window, index int) []Coordinate {
	at := (window*int(t.entries) + index) * t.group.Coordinates
	return t.coordinates[at : at+t.group.Coordinates]
}

// A Product is a multiple of a table's point, not yet added up.
type Product struct {
	table *Table
	// A window of digits that holds v stands for the digit 2v − (2ʷ−1).
	digits [5]uint64
}

// Times returns k·P for a k below the order, in constant time.
func (t *Table) Times(k [4]uint64) Product {
	// Odd digits sum to an odd number, so an even k is taken as −(order − k).
	even := k[0]&1 - 1
	var borrow, negated uint64
	for i := range k {
		negated, borrow = bits.Sub64(t.group.Order[i], k[i], borrow)
		k[i] ^= (k[i] ^ negated) & even
	}

	// Over m bits the digits sum to 2v − (2ᵐ−1), so v = ⌊k/2⌋ + 2ᵐ⁻¹.
	// Complementing v negates every digit.
	p := Product{t, [5]uint64{k[0]>>1 | k[1]<<63, k[1]>>1 | k[2]<<63, k[2]>>1 | k[3]<<63, k[3] >> 1}}
	top := t.width*t.windows - 1
	p.digits[top/64] |= 1 << (top % 64)
	for i := range p.digits {
		p.digits[i] ^= even
	}
	return p
}

// digit takes the bits of a window, with anything above them. It returns which
// entry to add, and all ones if that is to be negated first, in constant time.
func digit(v, entries uint64) (index, negative uint64) {
	negative = uint64(int64(v&entries-1) >> 63)
	return (v ^ negative) & (entries - 1), negative
}

// bitsAt returns the bits of two words from shift upwards.
func bitsAt(low, high uint64, shift int) uint64 {
	return low>>(shift&63) | high<<1<<(^shift&63)
}

func (p *Product) digit(window int) (index, negative uint64) {
	bit := window * p.table.width
	return digit(bitsAt(p.digits[bit>>6], p.digits[bit>>6+1], bit), p.table.entries)
}

// laneDigits holds the digits of one product in each lane.
type laneDigits [len(Product{}.digits)]ifma.Row

func (d *laneDigits) set(lane int, p *Product) {
	for i := range d {
		d[i][lane] = p.digits[i]
	}
}

// window is [Product.digit] for every lane. It stores first + index·stride.
func (d *laneDigits) window(t *Table, window int, first, stride uint64, position, negative *ifma.Row) {
	bit, entries := window*t.width, t.entries
	low, high := &d[bit>>6], &d[bit>>6+1]
	if bit&63+t.width > 64 { // the window straddles two words
		for lane := range position {
			position[lane] = bitsAt(low[lane], high[lane], bit)
		}
		low, bit = position, 0
	}
	for lane := range position {
		index, sign := digit(low[lane]>>(bit&63), entries)
		position[lane], negative[lane] = first+index*stride, sign
	}
}
