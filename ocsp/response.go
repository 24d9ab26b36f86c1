package ocsp

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/warrant-ca/wcad/internal/curve"
)

// A Status is what a CA says of a serial.
type Status int

// The statuses. The zero value is Unknown, so that nothing is good by default.
const (
	Unknown Status = iota
	Good
	Revoked
)

// A Record is a Status with, for Revoked, when and why.
type Record struct {
	Status    Status
	RevokedAt time.Time
	Reason    int // a CRLReason of RFC 5280 section 5.3.1
}

// The tags of the CertStatus choice.
var (
	goodTag    = tag.Tag(0).ContextSpecific()
	revokedTag = explicit(1)
	unknownTag = tag.Tag(2).ContextSpecific()
)

// A refusal is an OCSPResponseStatus other than successful. It is not signed.
type refusal int

const (
	malformedRequest refusal = 1
	tryLater         refusal = 3
	unauthorized     refusal = 6
)

func (r refusal) Error() string {
	switch r {
	case tryLater:
		return "the responder says to try later"
	case unauthorized:
		return "the responder does not answer for this issuer"
	}
	return fmt.Sprintf("the responder refused with OCSP status %d", int(r))
}

func (r refusal) marshal() []byte { return []byte{0x30, 0x03, 0x0a, 0x01, byte(r)} }

// A single is a SingleResponse.
type single struct {
	id certID
	Record
	thisUpdate, nextUpdate time.Time
}

// A response is a BasicOCSPResponse (RFC 6960 section 4.2.1).
type response struct {
	singles []single
	nonce   []byte

	// Set by parseResponse only.
	signed, signature []byte
	algorithm         x509.SignatureAlgorithm
	certificates      [][]byte
}

// sign returns the OCSPResponse, once its signature has been verified.
func (r *response) sign(ctx context.Context, by *Issuer, in *lane, now time.Time) ([]byte, error) {
	tbs := cryptobyte.NewBuilder(make([]byte, 0, usualSize))
	tbs.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(explicit(2), func(b *cryptobyte.Builder) { b.AddASN1OctetString(by.responderKeyHash) })
		b.AddASN1GeneralizedTime(now.UTC())
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
			for i := range r.singles {
				b.AddASN1(tag.SEQUENCE, r.singles[i].add)
			}
		})
		addNonce(b, 1, r.nonce)
	})
	signed, err := tbs.Bytes()
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(signed)
	if !in.enter(ctx) {
		return nil, tryLater
	}
	signature, err := func() ([]byte, error) {
		defer in.leave()
		return by.Signer.Sign(rand.Reader, digest[:], crypto.SHA256)
	}()
	if err != nil {
		return nil, err
	}
	if !by.checker.Do(curve.Item{Key: by.responderKey, Message: signed, Signature: signature}, in.crowded()) {
		return nil, errors.New("the signature that the key returned does not verify")
	}
	return wrapBasic(func(b *cryptobyte.Builder) {
		b.AddBytes(signed)
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) { addRaw(b, tag.OBJECT_IDENTIFIER, []byte(oidECDSAWithSHA256)) })
		b.AddASN1BitString(signature)
		if by.Delegate != nil {
			b.AddASN1(explicit(0), func(b *cryptobyte.Builder) { addRaw(b, tag.SEQUENCE, by.Delegate.Raw) })
		}
	})
}

// usualSize has room for a response about one serial, with a nonce.
const usualSize = 416

func wrapBasic(basic cryptobyte.BuilderContinuation) ([]byte, error) {
	b := cryptobyte.NewBuilder(make([]byte, 0, usualSize))
	b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Enum(0) // successful
		b.AddASN1(explicit(0), func(b *cryptobyte.Builder) {
			b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
				addRaw(b, tag.OBJECT_IDENTIFIER, []byte(oidBasicResponse))
				b.AddASN1(tag.OCTET_STRING, func(b *cryptobyte.Builder) { b.AddASN1(tag.SEQUENCE, basic) })
			})
		})
	})
	return b.Bytes()
}

func (s *single) add(b *cryptobyte.Builder) {
	b.AddBytes(s.id.raw)
	switch s.Status {
	case Good:
		addRaw(b, goodTag, nil)
	case Revoked:
		b.AddASN1(revokedTag, func(b *cryptobyte.Builder) {
			b.AddASN1GeneralizedTime(s.RevokedAt.UTC())
			b.AddASN1(explicit(0), func(b *cryptobyte.Builder) { b.AddASN1Enum(int64(s.Reason)) })
		})
	default:
		addRaw(b, unknownTag, nil)
	}
	b.AddASN1GeneralizedTime(s.thisUpdate.UTC())
	b.AddASN1(explicit(0), func(b *cryptobyte.Builder) { b.AddASN1GeneralizedTime(s.nextUpdate.UTC()) })
}

var errMalformedResponse = errors.New("the answer is not a well-formed OCSP response")

// parseResponse checks no signature. It returns a refusal as its error.
func parseResponse(der []byte) (*response, error) {
	in := cryptobyte.String(der)
	var body, oid cryptobyte.String
	var status int
	if !in.ReadASN1(&body, tag.SEQUENCE) || !in.Empty() || !body.ReadASN1Enum(&status) {
		return nil, errMalformedResponse
	}
	if status != 0 {
		return nil, refusal(status)
	}
	r := new(response)
	if !descend(&body, explicit(0), tag.SEQUENCE) || !body.ReadASN1(&oid, tag.OBJECT_IDENTIFIER) ||
		string(oid) != oidBasicResponse || !descend(&body, tag.OCTET_STRING, tag.SEQUENCE) || !r.readBasic(body) {
		return nil, errMalformedResponse
	}
	return r, nil
}

// descend replaces in by the content of nested elements, each of which fills the one around it.
func descend(in *cryptobyte.String, tags ...tag.Tag) bool {
	for _, t := range tags {
		var content cryptobyte.String
		if !in.ReadASN1(&content, t) || !in.Empty() {
			return false
		}
		*in = content
	}
	return true
}

func (r *response) readBasic(in cryptobyte.String) bool {
	var tbs, algorithm cryptobyte.String
	var signature asn1.BitString
	if !in.ReadASN1Element(&tbs, tag.SEQUENCE) || !in.ReadASN1(&algorithm, tag.SEQUENCE) ||
		!descend(&algorithm, tag.OBJECT_IDENTIFIER) || !in.ReadASN1BitString(&signature) || signature.BitLength%8 != 0 ||
		!in.Empty() && !descend(&in, explicit(0), tag.SEQUENCE) {
		return false
	}
	for !in.Empty() {
		var certificate cryptobyte.String
		if !in.ReadASN1Element(&certificate, tag.SEQUENCE) {
			return false
		}
		r.certificates = append(r.certificates, certificate)
	}
	r.signed, r.signature = tbs, signature.Bytes
	switch string(algorithm) {
	case oidECDSAWithSHA256:
		r.algorithm = x509.ECDSAWithSHA256
	case oidEd25519:
		r.algorithm = x509.PureEd25519
	}

	var responderID, list cryptobyte.String
	var idTag tag.Tag
	if !descend(&tbs, tag.SEQUENCE) || !readVersion(&tbs) || !tbs.ReadAnyASN1(&responderID, &idTag) ||
		!tbs.SkipASN1(tag.GeneralizedTime) || !tbs.ReadASN1(&list, tag.SEQUENCE) {
		return false
	}
	for !list.Empty() {
		var element cryptobyte.String
		var s single
		if !list.ReadASN1(&element, tag.SEQUENCE) || !s.read(element) {
			return false
		}
		r.singles = append(r.singles, s)
	}
	var ok bool
	r.nonce, ok = readExtensions(&tbs, 1)
	return ok && tbs.Empty()
}

func (s *single) read(in cryptobyte.String) bool {
	var status, next cryptobyte.String
	var statusTag tag.Tag
	var hasNext bool
	if !s.id.read(&in) || !in.ReadAnyASN1(&status, &statusTag) || !in.ReadASN1GeneralizedTime(&s.thisUpdate) ||
		!in.ReadOptionalASN1(&next, &hasNext, explicit(0)) || hasNext && !next.ReadASN1GeneralizedTime(&s.nextUpdate) {
		return false
	}
	if _, ok := readExtensions(&in, 1); !ok || !in.Empty() {
		return false
	}
	switch statusTag {
	case goodTag:
		s.Status = Good
	case revokedTag:
		s.Status = Revoked
		return status.ReadASN1GeneralizedTime(&s.RevokedAt) &&
			(status.Empty() || descend(&status, explicit(0)) && status.ReadASN1Enum(&s.Reason))
	case unknownTag:
	default:
		return false
	}
	return status.Empty()
}
