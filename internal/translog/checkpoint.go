package translog

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// MaxCheckpointSize bounds a signed checkpoint.
const MaxCheckpointSize = 16 << 10

// A Key is a log's public key. It signs notes of C2SP signature type 0x02:
// ECDSA P-256 over SHA-256, in DER.
type Key struct{ public warrant.PublicKey }

// NewKey returns the Key of the log that signs with public.
func NewKey(public warrant.PublicKey) Key { return Key{public} }

// Name returns the log's origin. It follows from the key, so a log has one name.
func (k Key) Name() string { return "wcad/" + k.public.ID() }

// KeyHash implements note.Verifier.
func (k Key) KeyHash() uint32 {
	sum := sha256.Sum256(k.public.DER())
	return binary.BigEndian.Uint32(sum[:])
}

// Verify implements note.Verifier.
func (k Key) Verify(message, signature []byte) bool {
	public, ok := k.public.Crypto().(*ecdsa.PublicKey)
	digest := sha256.Sum256(message)
	return ok && ecdsa.VerifyASN1(public, digest[:], signature)
}

// String returns the verifier key, as other C2SP tools take it.
func (k Key) String() string {
	return fmt.Sprintf("%s+%08x+%s", k.Name(), k.KeyHash(), base64.StdEncoding.EncodeToString(append([]byte{2}, k.public.DER()...)))
}

// A KeyDocument is what GET /log/key returns.
type KeyDocument struct {
	Origin       string   `json:"origin"`
	VerifierKey  string   `json:"verifier_key"`
	Certificates [][]byte `json:"certificates"` // X.509, for the one key
}

// ErrUncertified reports a log that nothing ties to the root.
var ErrUncertified = errors.New("the log's key is not certified by a trusted root")

// certifiedKey returns the key of the first certificate that one of the trusted WCAs signed.
func certifiedKey(certificates [][]byte, trusted []warrant.WCACertificate) (Key, error) {
	for _, der := range certificates {
		for _, wca := range trusted {
			if public, err := pki.CertifiedLogKey(der, wca); err == nil {
				return Key{public}, nil
			}
		}
	}
	return Key{}, ErrUncertified
}

// A Checkpoint is a signed tree head (c2sp.org/tlog-checkpoint).
type Checkpoint struct {
	Tree tlog.Tree
	Note []byte
}

type noteSigner struct {
	Key
	private crypto.Signer
}

func (s noteSigner) Sign(message []byte) ([]byte, error) {
	digest := sha256.Sum256(message)
	return s.private.Sign(rand.Reader, digest[:], crypto.SHA256)
}

// SignCheckpoint signs a tree head, and verifies the signature.
func SignCheckpoint(tree tlog.Tree, private crypto.Signer) (Checkpoint, error) {
	public, err := warrant.NewPublicKey(private.Public())
	if err != nil {
		return Checkpoint{}, err
	}
	key := Key{public}
	signed, err := note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", key.Name(), tree.N, tree.Hash)}, noteSigner{key, private})
	if err != nil {
		return Checkpoint{}, err
	}
	return key.Open(signed)
}

// Open returns the checkpoint in a note that k signed.
func (k Key) Open(signed []byte) (Checkpoint, error) {
	opened, err := note.Open(signed, note.VerifierList(k))
	if err != nil || !strings.HasPrefix(opened.Text, k.Name()+"\n") {
		return Checkpoint{}, fmt.Errorf("the checkpoint is not signed by the log %s", k.Name())
	}
	return parseCheckpoint(signed)
}

// parseCheckpoint reads a checkpoint without checking who signed it.
func parseCheckpoint(signed []byte) (Checkpoint, error) {
	if lines := strings.SplitN(string(signed), "\n", 4); len(lines) == 4 {
		size, sizeErr := strconv.ParseUint(lines[1], 10, 62)
		hash, hashErr := tlog.ParseHash(lines[2])
		if sizeErr == nil && hashErr == nil {
			return Checkpoint{tlog.Tree{N: int64(size), Hash: hash}, signed}, nil
		}
	}
	return Checkpoint{}, errors.New("not a checkpoint: it needs an origin, a size and a hash, each on a line")
}
