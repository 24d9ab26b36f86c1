package textfile

import (
	"bufio"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

var errBrokenUTF16 = errors.New("the text is UTF-16, but is cut short or has half a surrogate pair")

// utf16Reader converts UTF-16 to UTF-8. It fails on broken input, where
// golang.org/x/text substitutes U+FFFD: these bytes may be about to be signed.
type utf16Reader struct {
	in        *bufio.Reader
	bigEndian bool
	pending   []byte // what remains of a rune that did not fit the caller's buffer
	scratch   [utf8.UTFMax]byte
	err       error
}

func (r *utf16Reader) Read(p []byte) (n int, err error) {
	for n < len(p) {
		if len(r.pending) == 0 {
			// Never wait for more input with output in hand: r.in may be a pipe.
			if r.err != nil || n > 0 && r.in.Buffered() < 2 {
				break
			}
			var c rune
			if c, r.err = r.readRune(); r.err != nil {
				break
			}
			r.pending = utf8.AppendRune(r.scratch[:0], c)
		}
		copied := copy(p[n:], r.pending)
		r.pending, n = r.pending[copied:], n+copied
	}
	if n > 0 {
		return n, nil
	}
	return 0, r.err
}

func (r *utf16Reader) readRune() (rune, error) {
	first, err := r.readUnit()
	if err != nil || !utf16.IsSurrogate(first) {
		return first, err
	}
	second, err := r.readUnit()
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	c := utf16.DecodeRune(first, second)
	if c == utf8.RuneError {
		return 0, errBrokenUTF16
	}
	return c, nil
}

func (r *utf16Reader) readUnit() (rune, error) {
	a, err := r.in.ReadByte()
	if err != nil {
		return 0, err
	}
	b, err := r.in.ReadByte()
	if errors.Is(err, io.EOF) {
		return 0, errBrokenUTF16
	}
	if r.bigEndian {
		a, b = b, a
	}
	return rune(b)<<8 | rune(a), err
}
