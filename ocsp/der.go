package ocsp

import (
	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"
)

// The content octets of object identifiers.
const (
	oidBasicResponse   = "\x2b\x06\x01\x05\x05\x07\x30\x01\x01"
	oidNonce           = "\x2b\x06\x01\x05\x05\x07\x30\x01\x02"
	oidECDSAWithSHA256 = "\x2a\x86\x48\xce\x3d\x04\x03\x02"
	oidEd25519         = "\x2b\x65\x70"
)

// maxNonce bounds a nonce extension's value: RFC 9654's 128 octets in an OCTET STRING.
const maxNonce = 128 + 3

func explicit(n uint8) tag.Tag { return tag.Tag(n).ContextSpecific().Constructed() }

func addRaw(b *cryptobyte.Builder, t tag.Tag, content []byte) {
	b.AddASN1(t, func(b *cryptobyte.Builder) { b.AddBytes(content) })
}

// readExtensions reads an optional [n] Extensions and returns the nonce's
// value, if there is one. It fails on any other extension that is critical.
func readExtensions(in *cryptobyte.String, n uint8) (nonce []byte, ok bool) {
	var wrapper, list cryptobyte.String
	var present bool
	if ok := in.ReadOptionalASN1(&wrapper, &present, explicit(n)); !ok || !present {
		return nil, ok
	}
	if !wrapper.ReadASN1(&list, tag.SEQUENCE) || !wrapper.Empty() {
		return nil, false
	}
	for !list.Empty() {
		var extension, oid, value cryptobyte.String
		var critical bool
		if !list.ReadASN1(&extension, tag.SEQUENCE) || !extension.ReadASN1(&oid, tag.OBJECT_IDENTIFIER) ||
			extension.PeekASN1Tag(tag.BOOLEAN) && !extension.ReadASN1Boolean(&critical) ||
			!extension.ReadASN1(&value, tag.OCTET_STRING) || !extension.Empty() {
			return nil, false
		}
		switch {
		case string(oid) != oidNonce && !critical:
		case string(oid) != oidNonce, nonce != nil, value.Empty(), string(value) == "\x04\x00", len(value) > maxNonce:
			return nil, false
		default:
			nonce = value
		}
	}
	return nonce, true
}

// addNonce writes [n] Extensions with the nonce alone, or nothing if it is nil.
func addNonce(b *cryptobyte.Builder, n uint8, nonce []byte) {
	if nonce == nil {
		return
	}
	b.AddASN1(explicit(n), func(b *cryptobyte.Builder) {
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
				addRaw(b, tag.OBJECT_IDENTIFIER, []byte(oidNonce))
				b.AddASN1OctetString(nonce)
			})
		})
	})
}

// readVersion reads an optional [0] Version, which must be v1.
func readVersion(in *cryptobyte.String) bool {
	var version int64
	return in.ReadOptionalASN1Integer(&version, explicit(0), int64(0)) && version == 0
}
