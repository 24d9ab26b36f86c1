package comb

import "github.com/warrant-ca/wcad/internal/curve/ifma"

const (
	secretWidth   = 5
	secretEntries = 1 << (secretWidth - 1) // in a window, as in an [ifma.Menu]
)

// A SecretTable has windows so small that a lookup reads all of one.
type SecretTable struct {
	table *Table
	// The entries again, by window and coordinate, as each path scans them.
	words [][3][secretEntries][4]uint64
	menus [][3]ifma.Menu
}

// NewSecretTable rearranges the table that build returns for the width given.
func NewSecretTable(build func(width int) *Table) *SecretTable {
	t := build(secretWidth)
	s := &SecretTable{t, make([][3][secretEntries][4]uint64, t.windows), make([][3]ifma.Menu, t.windows)}
	for i := range t.windows {
		for j, c := range t.window(i) {
			entry, coordinate, words := j/t.group.Coordinates, j%t.group.Coordinates, Words(&c)
			s.words[i][coordinate][entry] = words
			s.menus[i][coordinate].Set(entry, &words)
		}
	}
	return s
}

// Secret is a batch of multiples of one point. No branch or address depends on
// their scalars.
type Secret struct {
	*SecretTable
	products []Product
}

// Times returns k·P for each of the scalars, which are below the order.
func (t *SecretTable) Times(scalars [][4]uint64) Secret {
	s := Secret{t, make([]Product, len(scalars))}
	for i, k := range scalars {
		s.products[i] = t.table.Times(k)
	}
	return s
}

func (s Secret) len() int { return len(s.products) }

func (s Secret) terms(i int, buf *termBuffer) []Term {
	terms := buf[:s.table.windows]
	for window := range terms {
		index, negative := s.products[i].digit(window)
		terms[window].Negative = negative
		var masks [secretEntries]uint64
		for j := range masks {
			masks[j] = -(((uint64(j) ^ index) - 1) >> 63) // all ones if j is the index
		}
		for c := range s.table.group.Coordinates {
			terms[window].Coordinates[c] = FromWords(scan(&s.words[window][c], &masks))
		}
	}
	return terms
}

// scan reads every entry and keeps the one whose mask is set.
func scan(entries *[secretEntries][4]uint64, masks *[secretEntries]uint64) [4]uint64 {
	var w0, w1, w2, w3 uint64
	for j := range entries {
		e, mask := &entries[j], masks[j]
		w0 |= e[0] & mask
		w1 |= e[1] & mask
		w2 |= e[2] & mask
		w3 |= e[3] & mask
	}
	return [4]uint64{w0, w1, w2, w3}
}

func (s Secret) feed(k *ifma.Kernels, start, end int) Feed {
	f := &secretFeed{kernels: k, SecretTable: s.SecretTable, window: -1}
	for i := start; i < end; i++ {
		f.digits.set(i-start, &s.products[i])
	}
	return f
}

type secretFeed struct {
	*SecretTable
	kernels         *ifma.Kernels
	digits          laneDigits
	window          int
	index, negative ifma.Row
}

func (f *secretFeed) Next() *ifma.Row {
	if f.window++; f.window == f.table.windows {
		return nil
	}
	f.digits.window(f.table, f.window, 0, 1, &f.index, &f.negative)
	return &f.negative
}

func (f *secretFeed) Load(dst *ifma.Vec, coordinate int) {
	f.kernels.Select(dst, &f.menus[f.window][coordinate], &f.index)
}
