package ocsp

import (
	"crypto"
	_ "crypto/sha1" //nolint:gosec // RFC 5019 clients name issuers by SHA-1; nothing is signed with it
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/asn1"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// hashOIDs holds the content octets of each hash that a CertID may use.
var hashOIDs = map[crypto.Hash]string{
	crypto.SHA1:   "\x2b\x0e\x03\x02\x1a",
	crypto.SHA256: "\x60\x86\x48\x01\x65\x03\x04\x02\x01",
	crypto.SHA384: "\x60\x86\x48\x01\x65\x03\x04\x02\x02",
	crypto.SHA512: "\x60\x86\x48\x01\x65\x03\x04\x02\x03",
}

// An issuerRef is the part of a CertID that names the issuer.
type issuerRef struct{ hashOID, nameHash, keyHash string }

func newIssuerRef(hash crypto.Hash, id warrant.AuthorityID, key warrant.PublicKey) issuerRef {
	return issuerRef{hashOIDs[hash], string(sum(hash, wcaname.Subject(id))), string(sum(hash, keyBits(key)))}
}

func sum(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}

// keyBits returns the subjectPublicKey, which is what OCSP hashes.
func keyBits(key warrant.PublicKey) []byte {
	var bits asn1.BitString
	spki := cryptobyte.String(key.DER())
	_ = spki.ReadASN1(&spki, tag.SEQUENCE) && spki.SkipASN1(tag.SEQUENCE) && spki.ReadASN1BitString(&bits) // only the zero key fails
	return bits.Bytes
}

// A certID is a CertID as it was sent: an answer must echo it byte for byte.
type certID struct {
	raw                                []byte
	hashOID, nameHash, keyHash, number cryptobyte.String
}

func (id *certID) read(in *cryptobyte.String) bool {
	var element, body, algorithm cryptobyte.String
	if !in.ReadASN1Element(&element, tag.SEQUENCE) {
		return false
	}
	id.raw = element
	return element.ReadASN1(&body, tag.SEQUENCE) &&
		body.ReadASN1(&algorithm, tag.SEQUENCE) && algorithm.ReadASN1(&id.hashOID, tag.OBJECT_IDENTIFIER) &&
		(algorithm.Empty() || string(algorithm) == string(asn1.NullBytes)) &&
		body.ReadASN1(&id.nameHash, tag.OCTET_STRING) && body.ReadASN1(&id.keyHash, tag.OCTET_STRING) &&
		body.ReadASN1(&id.number, tag.INTEGER) && !id.number.Empty() && body.Empty()
}

func (id *certID) issuer() issuerRef {
	return issuerRef{string(id.hashOID), string(id.nameHash), string(id.keyHash)}
}

// serial reports false for a number that no certificate of ours could have.
func (id *certID) serial() (warrant.Serial, bool) {
	if len(id.number) != len(warrant.Serial{}) {
		return warrant.Serial{}, false
	}
	return warrant.Serial(id.number), true
}

func addCertID(b *cryptobyte.Builder, issuer issuerRef, serial warrant.Serial) {
	b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
			addRaw(b, tag.OBJECT_IDENTIFIER, []byte(issuer.hashOID))
			b.AddASN1NULL()
		})
		b.AddASN1OctetString([]byte(issuer.nameHash))
		b.AddASN1OctetString([]byte(issuer.keyHash))
		b.AddASN1BigInt(serial.Int())
	})
}
