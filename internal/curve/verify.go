package curve

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/fips140"
	"crypto/sha256"

	"github.com/warrant-ca/wcad/internal/curve/edwards"
	"github.com/warrant-ca/wcad/internal/curve/p256"
)

// A PublicKey is the 32 bytes of an Ed25519 key, or the 65 of an uncompressed
// P-256 point. Anything else verifies nothing.
type PublicKey string

func (k PublicKey) isEd25519() bool { return len(k) == ed25519.PublicKeySize }

func (k PublicKey) p256() (*ecdsa.PublicKey, error) {
	return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), []byte(k))
}

// An Item is one signature to verify. For P-256 it is in DER, and covers the
// message's SHA-256.
type Item struct {
	Key                PublicKey
	Message, Signature []byte
}

// A Verifier keeps tables for the keys that it sees often. It is safe for
// concurrent use.
type Verifier struct {
	path  path
	cache *cache
}

// NewVerifier returns a Verifier whose keys' tables take at most memory bytes.
func NewVerifier(memory int) *Verifier {
	if fips140.Enabled() {
		memory = 0
	}
	return &Verifier{chosen(), newCache(memory)}
}

// Verify returns the verdict of ed25519.Verify or ecdsa.VerifyASN1 on each item.
// It uses one core, and is at its best with a hundred items or more.
func (v *Verifier) Verify(items []Item) []bool {
	return verify(v.path, items, v.cache.tables(items))
}

// verify leaves the items whose table is nil to the standard library.
func verify(p path, items []Item, tables []*table) []bool {
	valid := make([]bool, len(items))
	var edChecks []edwards.Check
	var p256Checks []p256.Check
	for i, item := range items {
		switch t := tables[i]; {
		case t == nil:
			valid[i] = verifyOne(item)
		case t.ed25519 != nil:
			edChecks = append(roomFor(len(items)-i, edChecks), edwards.Check{
				Key: t.ed25519, Message: item.Message, Signature: item.Signature, Valid: &valid[i],
			})
		default:
			p256Checks = append(roomFor(len(items)-i, p256Checks), p256.Check{
				Key: t.p256, Digest: sha256.Sum256(item.Message), Signature: item.Signature, Valid: &valid[i],
			})
		}
	}
	if len(edChecks) > 0 {
		edwards.Verify(worthwhile(p.ed25519, len(edChecks)), edChecks)
	}
	if len(p256Checks) > 0 {
		p256.Verify(worthwhile(p.p256, len(p256Checks)), p256Checks)
	}
	return valid
}

// roomFor allocates a list when its first element comes.
func roomFor[E any](n int, list []E) []E {
	if list == nil {
		return make([]E, 0, n)
	}
	return list
}

func verifyOne(item Item) bool {
	if item.Key.isEd25519() {
		return ed25519.Verify([]byte(item.Key), item.Message, item.Signature)
	}
	key, err := item.Key.p256()
	digest := sha256.Sum256(item.Message)
	return err == nil && ecdsa.VerifyASN1(key, digest[:], item.Signature)
}

// A table is a key of one curve or the other, with its multiples.
type table struct {
	ed25519 *edwards.Key
	p256    *p256.Key
}

// newTable returns nil for a key that can have none.
func newTable(key PublicKey) *table {
	var t table
	if key.isEd25519() {
		t.ed25519 = edwards.NewKey([]byte(key))
	} else if public, err := key.p256(); err == nil {
		t.p256 = p256.NewKey(public)
	}
	if t == (table{}) {
		return nil
	}
	return &t
}

func tableSize(key PublicKey) int {
	if key.isEd25519() {
		return edwards.KeySize()
	}
	return p256.KeySize()
}
