// Package jsonl splits a stream into JSON documents, in bounded memory: JSON
// Lines, or documents that each span several lines, as jq prints them.
package jsonl

import (
	"bytes"
	"errors"
	"io"

	"github.com/warrant-ca/wcad/internal/textfile"
)

const (
	readSize = 2 << 20
	maxBatch = 4096 // documents; a read of very short lines holds far more
)

// A Document is one JSON text, not yet checked.
type Document struct {
	Line    int    // where it starts, from 1
	Data    []byte // nil if TooLong
	TooLong bool
}

// A layout is how a stream sets its documents apart. Its first two lines decide,
// so that in JSON Lines a broken line never swallows those after it.
type layout int

const (
	undecided layout = iota
	oneOpenLine
	lines
	spread
)

// A Reader reads documents a batch at a time.
type Reader struct {
	in    io.Reader
	limit int
	err   error

	buf     []byte
	start   int // of the document being gathered
	next    int // of the line being gathered
	scanned int // no line ends between next and here

	line, startLine int
	layout          layout
	depth           int  // of open brackets in the document
	inString        bool // at the end of what was dropped of this line
	escaped         bool // and that ends in a backslash
	dropping        bool // the document is too long, and its bytes are not kept
	reported        bool // and it has been handed out as such
}

// NewReader returns a Reader for documents of at most limit bytes. It decodes
// the stream as package textfile does.
func NewReader(in io.Reader, limit int) *Reader {
	return &Reader{in: textfile.NewReader(in), limit: limit, line: 1, startLine: 1}
}

// Next returns the documents that have arrived, waiting only if there is none.
// They are good until the next call. At the end it returns io.EOF.
func (r *Reader) Next() ([]Document, error) {
	var batch []Document
	for len(batch) == 0 {
		if r.scanned == len(r.buf) {
			if r.err != nil {
				return nil, r.err
			}
			if r.fill(); r.dropping && !r.reported { // at once, since its end may be far off
				batch, r.reported = append(batch, Document{Line: r.startLine, TooLong: true}), true
			}
		}
		for len(batch) < maxBatch {
			end := bytes.IndexByte(r.buf[r.scanned:], '\n')
			if end < 0 {
				r.scanned = len(r.buf)
				break
			}
			batch = r.endLine(batch, r.scanned+end+1)
		}
		if r.scanned == len(r.buf) && errors.Is(r.err, io.EOF) {
			batch = r.emit(r.endLine(batch, len(r.buf)), len(r.buf))
		}
	}
	return batch, nil
}

// fill drops what has been handed out, and reads once.
func (r *Reader) fill() {
	if len(r.buf)-r.start > r.limit+len("\r\n") {
		r.drop()
	}
	kept := r.buf[r.start:]
	if need := len(kept) + readSize/2; need > cap(r.buf) {
		r.buf = append(make([]byte, 0, min(2*need, r.limit+readSize)), kept...)
	} else if r.start > 0 {
		r.buf = append(r.buf[:0], kept...)
	}
	r.start, r.next, r.scanned = 0, r.next-r.start, r.scanned-r.start

	var n int
	n, r.err = r.in.Read(r.buf[len(r.buf):min(cap(r.buf), len(r.buf)+readSize)])
	r.buf = r.buf[:len(r.buf)+n]
}

// drop lets go of a document that is too long, after taking from its unfinished
// line what is needed to find the document's end.
func (r *Reader) drop() {
	unfinished := bytes.TrimLeft(r.buf[r.next:], space)
	if r.layout == oneOpenLine && len(unfinished) > 0 {
		r.layout = layoutBy(unfinished)
	}
	if r.layout == spread {
		r.nest(unfinished)
	}
	r.dropping, r.start, r.next = true, len(r.buf), len(r.buf)
}

// layoutBy tells the layout from the line after a first one that is left open.
// A member's name follows an opening brace; another document does not.
func layoutBy(second []byte) layout {
	if second[0] == '{' {
		return lines
	}
	return spread
}

// endLine takes in the line that ends before end.
func (r *Reader) endLine(batch []Document, end int) []Document {
	text := bytes.Trim(r.buf[r.next:end], space)
	if r.layout == oneOpenLine && len(text) > 0 {
		if r.layout = layoutBy(text); r.layout == lines {
			batch = r.emit(batch, r.next)
		}
	}
	if r.layout == spread || r.layout != lines && !r.dropping {
		r.nest(text)
		r.inString, r.escaped = false, false
	}
	if r.layout == undecided && (len(text) > 0 || r.dropping) {
		if r.layout = lines; r.depth > 0 {
			r.layout = oneOpenLine
		}
	}
	r.line++
	r.next, r.scanned = end, end
	if r.layout == lines || r.depth <= 0 {
		return r.emit(batch, end)
	}
	return batch
}

const space = " \t\r\n"

// emit ends the document being gathered, and adds it unless it is blank.
func (r *Reader) emit(batch []Document, end int) []Document {
	data := bytes.Trim(r.buf[r.start:end], space)
	switch {
	case r.reported:
	case len(data) > r.limit:
		batch = append(batch, Document{Line: r.startLine, TooLong: true})
	case len(data) > 0:
		batch = append(batch, Document{Line: r.startLine, Data: data})
	}
	r.start, r.startLine, r.depth, r.dropping, r.reported = end, r.line, 0, false, false
	return batch
}

// nest counts the brackets in a line, or in the next part of one.
func (r *Reader) nest(text []byte) {
	depth, inString, escaped := r.depth, r.inString, r.escaped
	for _, c := range text {
		switch {
		case escaped:
			escaped = false
		case c == '"':
			inString = !inString
		case c == '\\':
			escaped = true
		case !inString && (c == '{' || c == '['):
			depth++
		case !inString && (c == '}' || c == ']'):
			depth--
		}
	}
	r.depth, r.inString, r.escaped = depth, inString, escaped
}
