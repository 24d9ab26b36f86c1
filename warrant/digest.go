package warrant

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/big"
	"strings"
)

// A Digest is the 32-byte message that a signature covers.
type Digest [sha256.Size]byte

// Hash returns SHA-256 over the fields, each after its 4-byte big-endian length.
func Hash(fields ...[]byte) Digest {
	// Short fields are gathered, since each write to a hash has its own cost.
	h, gathered := sha256.New(), make([]byte, 0, 512)
	for _, field := range fields {
		gathered = binary.BigEndian.AppendUint32(gathered, uint32(len(field)))
		if len(gathered)+len(field)+4 <= cap(gathered) {
			gathered = append(gathered, field...)
			continue
		}
		h.Write(gathered)
		h.Write(field)
		gathered = gathered[:0]
	}
	h.Write(gathered)
	var d Digest
	h.Sum(d[:0])
	return d
}

// String returns d in hex.
func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// Sign signs d as a message: Ed25519 takes it as it is, and ECDSA hashes it
// once more. ECDSA keys held in memory use RFC 6979 nonces.
func (d Digest) Sign(key crypto.Signer) ([]byte, error) {
	if _, ok := key.Public().(ed25519.PublicKey); ok {
		return key.Sign(rand.Reader, d[:], crypto.Hash(0))
	}
	hashed := sha256.Sum256(d[:])
	if inMemory, ok := key.(*ecdsa.PrivateKey); ok {
		return inMemory.Sign(nil, hashed[:], crypto.SHA256)
	}
	return key.Sign(rand.Reader, hashed[:], crypto.SHA256)
}

// A Serial ties a JSON certificate to its X.509 twin, and so to its status.
type Serial [16]byte

// serial derives a certificate's serial from its signed digest. The top bits
// 01 make it a positive DER integer of exactly 16 bytes.
func (d Digest) serial() Serial {
	s := Serial(d[:16])
	s[0] = s[0]&0x3f | 0x40
	return s
}

// ParseSerial reads a serial in hex, as OpenSSL and other tools print it: in
// either case, with colons or spaces, "serial=", "0x" or leading zeros.
func ParseSerial(typed string) (Serial, error) {
	digits := strings.NewReplacer(":", "", " ", "").Replace(strings.ToLower(strings.TrimSpace(typed)))
	digits = strings.TrimLeft(strings.TrimPrefix(strings.TrimPrefix(digits, "serial="), "0x"), "0")
	b, err := hex.DecodeString(digits)
	if err != nil || len(b) != len(Serial{}) {
		return Serial{}, fmt.Errorf("%.100q is not a serial of 32 hex digits", typed)
	}
	return Serial(b), nil
}

// String returns s in lower-case hex.
func (s Serial) String() string { return hex.EncodeToString(s[:]) }

// Int returns s as X.509 holds it.
func (s Serial) Int() *big.Int { return new(big.Int).SetBytes(s[:]) }

// MarshalText implements encoding.TextMarshaler.
func (s Serial) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler with [ParseSerial].
func (s *Serial) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSerial(string(text))
	return err
}
