// Package textfile reads files as people save them: with a byte-order mark,
// as UTF-16, or with CRLF line ends. It is the one place that decodes input,
// and every read is bounded.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

// NewReader returns the content of r as UTF-8 with no byte-order mark. UTF-16
// is recognised by its mark or, without one, by two leading ASCII characters.
// Anything else, DER included, passes through unchanged.
func NewReader(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	head, err := in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return failingReader{err}
	}
	switch {
	case bytes.HasPrefix(head, []byte{0xff, 0xfe, 0, 0}), bytes.HasPrefix(head, []byte{0, 0, 0xfe, 0xff}):
		return failingReader{errors.New("the text is UTF-32; save it as UTF-8")}
	case bytes.HasPrefix(head, []byte{0xef, 0xbb, 0xbf}):
		_, _ = in.Discard(3) // cannot fail: the bytes are buffered
	case bytes.HasPrefix(head, []byte{0xff, 0xfe}), bytes.HasPrefix(head, []byte{0xfe, 0xff}):
		bigEndian := head[0] == 0xfe
		_, _ = in.Discard(2)
		return &utf16Reader{in: in, bigEndian: bigEndian}
	case len(head) == 4 && isASCII(head[0]) && head[1] == 0 && isASCII(head[2]) && head[3] == 0:
		return &utf16Reader{in: in}
	case len(head) == 4 && head[0] == 0 && isASCII(head[1]) && head[2] == 0 && isASCII(head[3]):
		return &utf16Reader{in: in, bigEndian: true}
	}
	return in
}

func isASCII(c byte) bool { return c == '\t' || c == '\n' || c == '\r' || ' ' <= c && c <= '~' }

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }

// ReadAll decodes r as NewReader does, and refuses more than limit bytes.
func ReadAll(r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(NewReader(r), int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(data) > limit {
		return nil, fmt.Errorf("larger than the limit of %d bytes", limit)
	}
	return data, nil
}

// Read is ReadAll on the named file. Its errors name the file.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadAll(f, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

// ReadSecret reads a PIN, password or token: one line, with or without its
// line end. Spaces are part of the secret.
func ReadSecret(path string) (string, error) {
	data, err := Read(path, 4096)
	if err != nil {
		return "", err
	}
	secret := bytes.Trim(data, "\r\n")
	switch {
	case len(secret) == 0:
		return "", fmt.Errorf("%s is empty", path)
	case bytes.ContainsAny(secret, "\r\n"):
		return "", fmt.Errorf("%s has several lines; it must hold the secret alone", path)
	}
	return string(secret), nil
}
