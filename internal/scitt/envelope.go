package scitt

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fxamacker/cbor/v2"
	"github.com/veraison/go-cose"
)

// The header labels of RFC 9942, which go-cose does not name.
const (
	labelReceipts int64 = 394
	labelVDS      int64 = 395 // the kind of verifiable data structure
	labelProofs   int64 = 396
)

// maxHeaderSize bounds each of a message's two headers, which take many times
// their size in memory once decoded.
const maxHeaderSize = 64 << 10

// sign1Prefix opens every tagged COSE_Sign1: tag 18, then an array of four.
const sign1Prefix = "\xd2\x84"

// An envelope is the four parts of a COSE_Sign1, with its headers undecoded.
type envelope struct {
	_           struct{} `cbor:",toarray"`
	Protected   []byte
	Unprotected cbor.RawMessage
	Payload     []byte // nil if detached
	Signature   []byte
}

func (e envelope) encode() ([]byte, error) {
	return cbor.Marshal(cbor.Tag{Number: cose.CBORTagSign1Message, Content: e})
}

// decodeSign1 reads a tagged COSE_Sign1 of at most limit bytes. Its errors call
// the message what.
func decodeSign1(what string, data []byte, limit int) (*cose.Sign1Message, envelope, error) {
	fail := func(reason Reason, format string, args ...any) (*cose.Sign1Message, envelope, error) {
		return nil, envelope{}, reason.because("the %s %s", what, fmt.Sprintf(format, args...))
	}
	if len(data) > limit {
		return fail(TooLarge, "is larger than the limit of %d bytes", limit)
	}
	if !bytes.HasPrefix(data, []byte(sign1Prefix)) {
		return fail(Malformed, "is not a COSE_Sign1 with tag 18, in binary")
	}
	var parts envelope
	if err := cbor.Unmarshal(data[1:], &parts); err != nil {
		return fail(Malformed, "is malformed: %v", err)
	}
	if max(len(parts.Protected), len(parts.Unprotected)) > maxHeaderSize {
		return fail(TooLarge, "has a header larger than the limit of %d bytes", maxHeaderSize)
	}
	// No signature covers the way a length is written. Were there a choice,
	// anyone could turn one signed statement into many entries.
	if shortest, err := parts.encode(); err != nil || !bytes.Equal(shortest, data) {
		return fail(Malformed, "is malformed: its parts are not byte strings with the shortest definite lengths")
	}
	message := new(cose.Sign1Message)
	if err := message.UnmarshalCBOR(data); err != nil {
		return fail(Malformed, "is malformed: %v", err)
	}
	return message, parts, nil
}

// checkCritical refuses a header that marks as critical a label that is not
// understood (RFC 9052, section 3.1).
func checkCritical(what string, header cose.ProtectedHeader, understood ...int64) error {
	critical, err := header.Critical()
	if err != nil {
		return Malformed.because("the %s is malformed: %v", what, err)
	}
	for _, label := range critical {
		if number, ok := label.(int64); !ok || !slices.Contains(understood, number) {
			return UnsupportedHeader.because("the %s has the unsupported critical header %.40q", what, fmt.Sprint(label))
		}
	}
	return nil
}

// A cborMap is a decoded COSE header, or a map within one.
type cborMap = map[any]any

// optional returns m's value at label, or the zero T if there is none.
func optional[T any](m cborMap, label int64, name string) (T, error) {
	value, present := m[label]
	typed, ok := value.(T)
	if present && !ok {
		return typed, fmt.Errorf("%s has the wrong type", name)
	}
	return typed, nil
}

// byteStrings returns m's value at label, an array of one to limit byte
// strings, or nil if there is none.
func byteStrings(m cborMap, label int64, name string, limit int) ([][]byte, error) {
	items, err := optional[[]any](m, label, name)
	if err != nil || items == nil {
		return nil, err
	}
	if len(items) == 0 || len(items) > limit {
		return nil, fmt.Errorf("%s must have 1 to %d items, not %d", name, limit, len(items))
	}
	list := make([][]byte, len(items))
	for i, item := range items {
		var ok bool
		if list[i], ok = item.([]byte); !ok {
			return nil, fmt.Errorf("%s holds something other than byte strings", name)
		}
	}
	return list, nil
}

// signMessage sets message's algorithm and signature.
func signMessage(message *cose.Sign1Message, key crypto.Signer) error {
	algorithm, err := algorithmOf(key.Public())
	if err != nil {
		return err
	}
	switch algorithm {
	case cose.AlgorithmES256:
		key = sha256Signer{key}
	case cose.AlgorithmEdDSA:
	default:
		return errors.New("the signing key must be Ed25519 or ECDSA P-256")
	}
	signer, err := cose.NewSigner(algorithm, key)
	if err != nil {
		return err
	}
	return message.Sign(rand.Reader, nil, signer)
}

// A sha256Signer names the hash to its key. go-cose passes nil options, which
// a keystore that must tell its server the hash cannot take.
type sha256Signer struct{ crypto.Signer }

func (s sha256Signer) Sign(random io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	return s.Signer.Sign(random, digest, crypto.SHA256)
}

// signedBy reports whether key signed message. The key, never the message,
// chooses the algorithm. An error means that there is no telling.
func signedBy(what string, message *cose.Sign1Message, key crypto.PublicKey) (bool, error) {
	claimed, err := message.Headers.Protected.Algorithm()
	if err != nil {
		return false, UnsupportedAlgorithm.because("the %s's protected header names no algorithm by number", what)
	}
	switch claimed {
	case cose.AlgorithmEdDSA, cose.AlgorithmES256, cose.AlgorithmES384, cose.AlgorithmES512:
	default:
		return false, UnsupportedAlgorithm.because("the %s is signed with the unsupported algorithm %d; EdDSA, ES256, ES384 and ES512 are supported", what, claimed)
	}
	algorithm, err := algorithmOf(key)
	if err != nil {
		return false, err
	}
	verifier, err := cose.NewVerifier(algorithm, key)
	if err != nil {
		return false, err
	}
	return message.Verify(nil, verifier) == nil, nil
}
