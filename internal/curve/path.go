package curve

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

// Lanes is how many signatures the IFMA path takes at once. A batch does best
// with a multiple of it.
const Lanes = ifma.Lanes

// A path gives each curve its kernels, or nil for the portable code. It decides
// when first asked.
type path struct{ ed25519, p256 func() *ifma.Kernels }

// chosen is the path of this process.
var chosen = sync.OnceValue(func() path { return newPath(ifma.Native(), os.Getenv("WCAD_IFMA")) })

// UsesIFMA reports whether both curves are on the IFMA path.
func UsesIFMA() bool { return chosen().ed25519() != nil && chosen().p256() != nil }

func newPath(k *ifma.Kernels, setting string) path {
	if k == nil || slices.Contains([]string{"off", "0", "false", "no"}, strings.ToLower(setting)) {
		return fixedPath(nil)
	}
	seed := sha256.Sum256([]byte("a key for the self-test alone"))
	return path{
		ed25519: sync.OnceValue(func() *ifma.Kernels {
			if !selfTest(k, ed25519.NewKeyFromSeed(seed[:])) {
				return nil
			}
			return k
		}),
		p256: sync.OnceValue(func() *ifma.Kernels {
			if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), seed[:]); err != nil || !selfTest(k, key) {
				return nil
			}
			return k
		}),
	}
}

func fixedPath(k *ifma.Kernels) path {
	kernels := func() *ifma.Kernels { return k }
	return path{kernels, kernels}
}

// worthwhile spares a process that sees only small batches the self-test.
func worthwhile(kernels func() *ifma.Kernels, batch int) *ifma.Kernels {
	if batch < comb.FewestLanes {
		return nil
	}
	return kernels()
}

// selfTest reports whether, in every lane, the kernels sign as the standard
// library does, accept that signature, and refuse it for another message.
func selfTest(k *ifma.Kernels, key crypto.Signer) bool {
	messages := make([][]byte, ifma.Lanes)
	for i := range messages {
		messages[i] = []byte{byte(i)}
	}
	signatures, err := sign(fixedPath(k), key, messages)
	if err != nil {
		return false
	}
	public, err := publicKeyOf(key)
	if err != nil {
		return false
	}
	items := make([]Item, 2*len(messages))
	for i, message := range messages {
		if want, err := signOne(key, message); err != nil || !slices.Equal(signatures[i], want) {
			return false
		}
		items[i] = Item{public, message, signatures[i]}
		items[len(messages)+i] = Item{public, nil, signatures[i]}
	}
	valid := verify(fixedPath(k), items, slices.Repeat([]*table{newTable(public)}, len(items)))
	return !slices.Contains(valid[:len(messages)], false) && !slices.Contains(valid[len(messages):], true)
}
