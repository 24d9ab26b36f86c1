package ocsp

import (
	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/warrant-ca/wcad/warrant"
)

const (
	maxRequestSize = 16 << 10
	maxCertIDs     = 32
	maxCertIDSize  = 256
)

// A request is an OCSPRequest (RFC 6960 section 4.1.1). Its slices alias the input.
type request struct {
	ids   []certID
	nonce []byte
}

// parseRequest ignores the requestor's name and signature: status is public.
func parseRequest(der []byte) (r request, ok bool) {
	in := cryptobyte.String(der)
	var outer, tbs, list cryptobyte.String
	if len(der) > maxRequestSize || !in.ReadASN1(&outer, tag.SEQUENCE) || !in.Empty() ||
		!outer.ReadASN1(&tbs, tag.SEQUENCE) || !outer.SkipOptionalASN1(explicit(0)) || !outer.Empty() ||
		!readVersion(&tbs) || !tbs.SkipOptionalASN1(explicit(1)) || !tbs.ReadASN1(&list, tag.SEQUENCE) {
		return request{}, false
	}
	for !list.Empty() {
		var single cryptobyte.String
		var id certID
		if len(r.ids) == maxCertIDs || !list.ReadASN1(&single, tag.SEQUENCE) || !id.read(&single) || len(id.raw) > maxCertIDSize {
			return request{}, false
		}
		if _, ok := readExtensions(&single, 0); !ok || !single.Empty() {
			return request{}, false
		}
		r.ids = append(r.ids, id)
	}
	r.nonce, ok = readExtensions(&tbs, 2)
	return r, ok && tbs.Empty() && len(r.ids) > 0
}

// cacheKey is the same for all requests that get the same answer, nonce aside.
func (r request) cacheKey() string {
	key := string(r.ids[0].raw)
	for _, id := range r.ids[1:] {
		key += string(id.raw)
	}
	return key
}

func marshalRequest(issuer issuerRef, serial warrant.Serial, nonce []byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) { // OCSPRequest
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) { // TBSRequest
			b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) { // requestList
				b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) { addCertID(b, issuer, serial) })
			})
			addNonce(b, 2, nonce)
		})
	})
	return b.BytesOrPanic() // nothing above can fail
}
