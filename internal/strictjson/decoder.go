// Package strictjson reads JSON that is signed or about to be. It refuses what
// two parsers could read differently, all of which encoding/json lets through:
// repeated members, lone surrogates and invalid UTF-8.
package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
)

// ErrTooDeep reports nesting past the decoder's limit.
var ErrTooDeep = errors.New("JSON is nested too deeply")

// ErrTooWide reports an object with more members than are worth remembering to find a repeat.
var ErrTooWide = errors.New("a JSON object has more than 65,536 members")

const maxMembers = 1 << 16

// A Decoder walks one JSON text. Each method consumes one value; after an
// error the Decoder is spent. Returned slices may alias the input.
type Decoder struct {
	data      []byte
	pos       int
	depthLeft int
}

// NewDecoder returns a Decoder that allows maxDepth levels of objects and arrays.
func NewDecoder(data []byte, maxDepth int) *Decoder {
	return &Decoder{data: data, depthLeft: maxDepth}
}

// Fork returns a Decoder, at d's depth, for a value that d skipped with Raw.
func (d *Decoder) Fork(raw []byte) *Decoder { return NewDecoder(raw, d.depthLeft) }

// Object reads an object, calling member with each name. member must consume
// the value. Its errors are returned with the name in front.
func (d *Decoder) Object(member func(name []byte) error) error {
	var seen nameSet
	return d.sequence('{', '}', "an object", func() error {
		name, err := d.String()
		if err != nil {
			return err
		}
		if !seen.add(name) {
			return fmt.Errorf("member %.64q is repeated", name)
		}
		if seen.n+len(seen.rest) > maxMembers {
			return ErrTooWide
		}
		if !d.accept(':') {
			return d.expected(`":"`)
		}
		if err = member(name); err != nil && !errors.Is(err, ErrTooDeep) {
			return fmt.Errorf("%.64q: %w", name, err)
		}
		return err
	})
}

// Array reads an array, calling element to consume each value.
func (d *Decoder) Array(element func() error) error {
	return d.sequence('[', ']', "an array", element)
}

func (d *Decoder) sequence(opening, closing byte, what string, item func() error) error {
	if !d.accept(opening) {
		return d.expected(what)
	}
	if d.depthLeft--; d.depthLeft < 0 {
		return ErrTooDeep
	}
	for first := true; !d.accept(closing); first = false {
		if !first && !d.accept(',') {
			return d.expected(fmt.Sprintf(`"," or "%c"`, closing))
		}
		if err := item(); err != nil {
			return err
		}
	}
	d.depthLeft++
	return nil
}

// Null consumes a null if that is the next value.
func (d *Decoder) Null() bool { return d.literal("null") }

// Uint reads a whole number that is not negative.
func (d *Decoder) Uint() (uint64, error) {
	d.peek()
	start := d.pos
	if err := d.number(); err != nil {
		return 0, err
	}
	n, err := strconv.ParseUint(string(d.data[start:d.pos]), 10, 64)
	if err != nil {
		d.pos = start
		return 0, d.expected("a whole number of at most 64 bits")
	}
	return n, nil
}

// Raw checks the next value, whatever it is, and returns its text.
func (d *Decoder) Raw() ([]byte, error) {
	d.peek()
	start := d.pos
	err := d.Skip()
	return d.data[start:d.pos], err
}

// Skip checks the next value and discards it.
func (d *Decoder) Skip() error {
	switch d.peek() {
	case '{':
		return d.Object(func([]byte) error { return d.Skip() })
	case '[':
		return d.Array(d.Skip)
	case '"':
		_, err := d.String()
		return err
	}
	if d.literal("true") || d.literal("false") || d.literal("null") {
		return nil
	}
	return d.number()
}

// Rest returns the text not yet consumed.
func (d *Decoder) Rest() []byte { return d.data[d.pos:] }

// Advance consumes n bytes unchecked. It is for text that a Decoder in the same
// state has accepted before.
func (d *Decoder) Advance(n int) { d.pos += n }

// End checks that only white space remains.
func (d *Decoder) End() error {
	if d.peek(); d.pos < len(d.data) {
		return d.expected("the end of the text")
	}
	return nil
}

func (d *Decoder) number() error {
	d.next('-')
	ok := d.next('0') || d.digits()
	if ok && d.next('.') {
		ok = d.digits()
	}
	if ok && (d.next('e') || d.next('E')) {
		_ = d.next('+') || d.next('-')
		ok = d.digits()
	}
	if !ok {
		return d.expected("a value")
	}
	return nil
}

func (d *Decoder) digits() bool {
	start := d.pos
	for d.pos < len(d.data) && '0' <= d.data[d.pos] && d.data[d.pos] <= '9' {
		d.pos++
	}
	return d.pos > start
}

func (d *Decoder) literal(word string) bool {
	d.peek()
	if !bytes.HasPrefix(d.data[d.pos:], []byte(word)) {
		return false
	}
	d.pos += len(word)
	return true
}

// peek skips white space and returns the byte after it, or 0 at the end.
func (d *Decoder) peek() byte {
	for ; d.pos < len(d.data); d.pos++ {
		if c := d.data[d.pos]; c != ' ' && c != '\n' && c != '\r' && c != '\t' {
			return c
		}
	}
	return 0
}

// accept consumes c if it comes next after white space.
func (d *Decoder) accept(c byte) bool { return d.peek() == c && d.next(c) }

// next consumes c if it is the very next byte.
func (d *Decoder) next(c byte) bool {
	if d.pos == len(d.data) || d.data[d.pos] != c {
		return false
	}
	d.pos++
	return true
}

func (d *Decoder) expected(what string) error {
	if d.pos >= len(d.data) {
		return fmt.Errorf("expected %s, but the text ends", what)
	}
	return fmt.Errorf("expected %s at byte %d", what, d.pos+1)
}

// nameSet holds an object's member names. Small objects need no allocation,
// and large ones stay linear.
type nameSet struct {
	few  [12][]byte
	n    int
	rest map[string]struct{}
}

// add reports whether name is new.
func (s *nameSet) add(name []byte) bool {
	for _, seen := range s.few[:s.n] {
		if bytes.Equal(seen, name) {
			return false
		}
	}
	if s.n < len(s.few) {
		s.few[s.n] = name
		s.n++
		return true
	}
	if s.rest == nil {
		s.rest = make(map[string]struct{})
	}
	before := len(s.rest)
	s.rest[string(name)] = struct{}{}
	return len(s.rest) > before
}
