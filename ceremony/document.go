package ceremony

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"filippo.io/age"
	"github.com/gowebpki/jcs"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

// A format is the member "format" of a document: what it is, and its version.
type format string

const (
	planFormat       format = "wcad-plan/1"
	approvalFormat   format = "wcad-approval/1"
	shareFormat      format = "wcad-share/1"
	quorumFormat     format = "wcad-quorum/1"
	backupFormat     format = "wcad-backup/1"
	journalFormat    format = "wcad-journal/1"
	transcriptFormat format = "wcad-transcript/1"
)

const maxDocumentSize = 16 << 20

// noun returns "plan" for wcad-plan/1.
func (f format) noun() string {
	name, _, _ := strings.Cut(strings.TrimPrefix(string(f), "wcad-"), "/")
	return name
}

// A hash is a SHA-256 value, written in hex.
type hash warrant.Digest

func (h hash) String() string { return hex.EncodeToString(h[:]) }

func (h hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

func (h *hash) UnmarshalText(text []byte) error {
	b, err := hex.DecodeString(string(text))
	if err != nil || len(b) != len(h) {
		return errors.New("a hash is not 64 hex digits")
	}
	*h = hash(b)
	return nil
}

// fingerprint returns the first 160 bits in groups, to read aloud.
func (h hash) fingerprint() string {
	return strings.ToUpper(fmt.Sprintf("%x %x %x %x %x - %x %x %x %x %x",
		h[0:2], h[2:4], h[4:6], h[6:8], h[8:10], h[10:12], h[12:14], h[14:16], h[16:18], h[18:20]))
}

// marshal cannot fail: every value that gets here was made by this package, or
// has passed decode.
func marshal[T any](document T) []byte {
	text, err := json.Marshal(document)
	if err != nil {
		panic(err)
	}
	return text
}

// encode returns a document as it is written to a file.
func encode[T any](document T) []byte {
	var text bytes.Buffer
	_ = json.Indent(&text, marshal(document), "", "  ") // its input is valid
	return append(text.Bytes(), '\n')
}

// canonical returns a document in RFC 8785's form.
func canonical[T any](document T) []byte {
	text, err := jcs.Transform(marshal(document))
	if err != nil {
		panic(err)
	}
	return text
}

// hashOf names a document by its values, however it was saved.
func hashOf[T any](f format, document T) hash {
	return hash(warrant.Hash([]byte(f), canonical(document)))
}

func same[T any](a, b T) bool { return bytes.Equal(marshal(a), marshal(b)) }

// decode reads a document. Layout and text encoding are free, but each value has
// one spelling, so that no edit can hide from a hash or a signature.
func decode[T any](data []byte, want format, into *T) error {
	text, err := textfile.ReadAll(bytes.NewReader(data), maxDocumentSize)
	if err != nil {
		return refused(err)
	}
	var written []byte
	if err = strictjson.Unmarshal(text, into); err != nil && !json.Valid(text) {
		return refuse("not a wcad %s, or a damaged one: %w", want.noun(), err) // which names the line
	} else if err != nil {
		err = refuse("the %s is damaged: %w", want.noun(), err)
	} else if written, err = json.Marshal(into); err != nil || !sameJSON(text, written) {
		err = refuse("the %s was edited: a member is missing, or not spelled as wcad writes it", want.noun())
	} else if bytes.HasPrefix(written, []byte(`{"format":"`+want+`",`)) {
		return nil // as usual, so the text need not be read again
	}
	return cmp.Or(checkFormat(text, want), err)
}

func checkFormat(text []byte, want format) error {
	var head struct {
		Format format `json:"format"`
	}
	switch err := json.Unmarshal(text, &head); {
	case err != nil:
		return refuse("not a wcad %s, or a damaged one: %w", want.noun(), err)
	case head.Format == want:
		return nil
	case head.Format.noun() == want.noun():
		return refuse("the format %.40q is unknown to this version; use a newer wcad", head.Format)
	case strings.HasPrefix(string(head.Format), "wcad-"):
		return refuse("this is a wcad %.20s, not a wcad %s", head.Format.noun(), want.noun())
	default:
		return refuse("not a wcad %s", want.noun())
	}
}

// sameJSON reports whether a has the values of b, which is compact.
func sameJSON(a, b []byte) bool {
	var compact bytes.Buffer
	if json.Compact(&compact, a) == nil && bytes.Equal(compact.Bytes(), b) {
		return true
	}
	a, errA := jcs.Transform(a)
	b, errB := jcs.Transform(b)
	return errA == nil && errB == nil && bytes.Equal(a, b)
}

// load is decode on the named file.
func load[T any](path string, want format, into *T) error {
	text, err := textfile.Read(path, maxDocumentSize)
	if err != nil {
		return err
	}
	if err := decode(text, want, into); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func seal(plaintext []byte, to age.Recipient) ([]byte, error) {
	var sealed bytes.Buffer
	w, err := age.Encrypt(&sealed, to)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(plaintext)
	if err := errors.Join(err, w.Close()); err != nil {
		return nil, err
	}
	return sealed.Bytes(), nil
}

func unseal(sealed []byte, with age.Identity) ([]byte, error) {
	r, err := age.Decrypt(bytes.NewReader(sealed), with)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}
