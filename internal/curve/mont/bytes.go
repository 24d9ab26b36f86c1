package mont

import (
	"encoding/binary"
	"math/big"
)

// FromBytes reads a big-endian integer.
func FromBytes(b *[32]byte) Int {
	be := binary.BigEndian
	return Int{be.Uint64(b[24:]), be.Uint64(b[16:]), be.Uint64(b[8:]), be.Uint64(b[0:])}
}

// ToBytes is the inverse of [FromBytes].
func ToBytes(x *Int) (b [32]byte) {
	for i, w := range x {
		binary.BigEndian.PutUint64(b[24-8*i:], w)
	}
	return b
}

// FromBig converts a public x that fits.
func FromBig(x *big.Int) Int {
	var b [32]byte
	x.FillBytes(b[:])
	return FromBytes(&b)
}

// toBig converts a public x.
func toBig(x *Int) *big.Int {
	b := ToBytes(x)
	return new(big.Int).SetBytes(b[:])
}
