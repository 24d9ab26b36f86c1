// Package sharing splits a root's secret k of n: Shamir shares with Feldman
// commitments, in the group ristretto255.
package sharing

import (
	"bytes"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/cloudflare/circl/group"
	"github.com/cloudflare/circl/secretsharing"
	"github.com/cloudflare/circl/zk/dl"
)

// size is the length of an encoded scalar, and of an encoded element.
const size = 32

// A Secret is what a quorum's shares combine to.
type Secret struct{ value [size]byte }

// Derive returns 32 bytes for one purpose, from which no other's follow.
func (s Secret) Derive(purpose string) []byte {
	key, err := hkdf.Key(sha256.New, s.value[:], nil, "wcad-root-secret-v1 "+purpose, size)
	if err != nil {
		panic(err) // only for a length that HKDF cannot give
	}
	return key
}

// A Share is one custodian's part of a secret.
type Share struct {
	Number byte // from 1
	Value  [size]byte
}

// Commitments let anyone check a share, and reveal nothing of the secret. There
// are as many as the shares needed.
type Commitments [][]byte

// Deal draws a secret, splits it so that any threshold of n shares give it
// back, and forgets it.
func Deal(threshold, n int) ([]Share, Commitments) {
	secret := group.Ristretto255.RandomNonZeroScalar(rand.Reader)
	dealer := secretsharing.New(rand.Reader, uint(threshold-1), secret)
	var shares []Share
	for i, share := range dealer.Share(uint(n)) {
		shares = append(shares, Share{byte(i + 1), [size]byte(encode(share.Value))})
	}
	var commitments Commitments
	for _, element := range dealer.CommitSecret() {
		commitments = append(commitments, encode(element))
	}
	return shares, commitments
}

// Verify reports whether the share is one of those committed to.
func (c Commitments) Verify(s Share) bool {
	value, ok := scalar(s.Value[:])
	public, valid := c.public(s.Number)
	return ok && valid && !value.IsZero() && group.Ristretto255.NewElement().MulGen(value).IsEqual(public)
}

// Recover checks the shares and combines them.
func (c Commitments) Recover(shares []Share) (Secret, error) {
	var points []secretsharing.Share
	for i, s := range shares {
		if !c.Verify(s) || slices.Contains(shares[:i], s) {
			return Secret{}, fmt.Errorf("share %d is repeated, or not of this secret", s.Number)
		}
		value, _ := scalar(s.Value[:])
		points = append(points, secretsharing.Share{ID: number(s.Number), Value: value})
	}
	if len(c) == 0 || len(points) < len(c) {
		return Secret{}, errors.New("there are too few shares")
	}
	secret, err := secretsharing.Recover(uint(len(c)-1), points)
	if err != nil {
		return Secret{}, err
	}
	return Secret{[size]byte(encode(secret))}, nil
}

// Prove signs message with the share itself: a Schnorr proof (RFC 8235) that
// anyone checks against the commitments. The share must have passed Verify.
func (s Share) Prove(message []byte) []byte {
	g := group.Ristretto255
	value, _ := scalar(s.Value[:])
	proof := dl.Prove(g, g.Generator(), g.NewElement().MulGen(value), value, []byte{s.Number}, message, rand.Reader)
	return append(encode(proof.V), encode(proof.R)...)
}

// VerifyProof reports whether the holder of that share made proof for message.
func (c Commitments) VerifyProof(share byte, message, proof []byte) bool {
	public, ok := c.public(share)
	if !ok || len(proof) != 2*size {
		return false
	}
	v, okV := element(proof[:size])
	r, okR := scalar(proof[size:])
	g := group.Ristretto255
	return okV && okR && dl.Verify(g, g.Generator(), public, dl.Proof{V: v, R: r}, []byte{share}, message)
}

// public evaluates the committed polynomial: the share's value times the generator.
func (c Commitments) public(share byte) (group.Element, bool) {
	sum := group.Ristretto255.Identity()
	for _, encoded := range slices.Backward(c) {
		coefficient, ok := element(encoded)
		if !ok {
			return nil, false
		}
		sum.Add(times(sum, share), coefficient)
	}
	return sum, share != 0 && len(c) > 0
}

// times returns n·e for a public n, in 8 doublings where Mul takes over 250.
func times(e group.Element, n byte) group.Element {
	product := group.Ristretto255.Identity()
	for bit := bits.Len8(n) - 1; bit >= 0; bit-- {
		if product.Dbl(product); n>>bit&1 == 1 {
			product.Add(product, e)
		}
	}
	return product
}

func number(n byte) group.Scalar { return group.Ristretto255.NewScalar().SetUint64(uint64(n)) }

// scalar and element accept only the canonical encoding.
func scalar(b []byte) (group.Scalar, bool) {
	s := group.Ristretto255.NewScalar()
	return s, s.UnmarshalBinary(b) == nil && bytes.Equal(encode(s), b)
}

func element(b []byte) (group.Element, bool) {
	e := group.Ristretto255.NewElement()
	return e, e.UnmarshalBinary(b) == nil && bytes.Equal(encode(e), b)
}

func encode(v interface{ MarshalBinary() ([]byte, error) }) []byte {
	b, _ := v.MarshalBinary() // never fails in this group
	return b
}
