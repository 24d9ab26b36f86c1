package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"errors"
	"sync"

	"filippo.io/edwards25519"
	"filippo.io/nistec"

	"github.com/warrant-ca/wcad/warrant"
)

// CheckKey refuses keys under which others could sign, or on which verifiers
// could disagree.
func CheckKey(key warrant.PublicKey) error {
	switch public := key.Crypto().(type) {
	case ed25519.PublicKey:
		return checkEd25519(public)
	case *ecdsa.PublicKey:
		point, err := public.Bytes()
		if err == nil && tinyP256Keys()[[32]byte(point[1:33])] {
			return errGuessable
		}
		return err
	}
	return errors.New("the key is neither Ed25519 nor ECDSA P-256")
}

// CheckCAKey is CheckKey for a WCA or an OCSP delegate, whose keys are P-256.
func CheckCAKey(key warrant.PublicKey) error {
	if _, ok := key.Crypto().(*ecdsa.PublicKey); !ok {
		return errors.New("a CA's key must be ECDSA P-256")
	}
	return CheckKey(key)
}

var errGuessable = errors.New("the key is weak: its private half is a tiny number or all zeros; make a new one")

func checkEd25519(public ed25519.PublicKey) error {
	point, err := new(edwards25519.Point).SetBytes(public)
	if err != nil || !bytes.Equal(point.Bytes(), public) {
		return errors.New("the Ed25519 key is not a canonically encoded point")
	}
	identity := edwards25519.NewIdentityPoint()
	if new(edwards25519.Point).MultByCofactor(point).Equal(identity) == 1 {
		return errors.New("the Ed25519 key is weak: it has small order, so anyone can sign for it")
	}
	// [L-1]P + P is the identity exactly when P lies in the prime-order subgroup.
	one, err := edwards25519.NewScalar().SetCanonicalBytes(append([]byte{1}, make([]byte, 31)...))
	if err != nil {
		return err
	}
	multiple := new(edwards25519.Point).ScalarMult(edwards25519.NewScalar().Negate(one), point)
	if multiple.Add(multiple, point).Equal(identity) == 0 {
		return errors.New("the Ed25519 key is weak: it has a small-order component, on which verifiers disagree")
	}
	if public.Equal(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public()) {
		return errGuessable
	}
	return nil
}

// tinyP256Keys holds the x coordinates of ±G to ±256G: the keys that come from
// a test value or a broken generator.
var tinyP256Keys = sync.OnceValue(func() map[[32]byte]bool {
	xs := make(map[[32]byte]bool)
	generator, multiple := nistec.NewP256Point().SetGenerator(), nistec.NewP256Point()
	for range 256 {
		xs[[32]byte(multiple.Add(multiple, generator).Bytes()[1:33])] = true
	}
	return xs
})
