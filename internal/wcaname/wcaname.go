// Package wcaname derives a WCA's X.509 name and public addresses from its
// JSON certificate. The CA and verifiers must agree on both, byte for byte.
package wcaname

import (
	"encoding/asn1"
	"errors"
	"net/url"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/warrant-ca/wcad/warrant"
)

// Subject returns the DER of CN=<name>, as a PrintableString.
func Subject(id warrant.AuthorityID) []byte {
	var b cryptobyte.Builder
	b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(tag.SET, func(b *cryptobyte.Builder) {
			b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
				b.AddASN1ObjectIdentifier(asn1.ObjectIdentifier{2, 5, 4, 3})
				b.AddASN1(tag.PrintableString, func(b *cryptobyte.Builder) { b.AddBytes([]byte(id.Name())) })
			})
		})
	})
	return b.BytesOrPanic() // fails only past 4 GiB
}

// A PublicURL is the base address of a CA's public listener, with no final slash.
type PublicURL string

// ParsePublicURL accepts an http or https address with no user, query or fragment.
func ParsePublicURL(s string) (PublicURL, error) {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		u.User != nil || strings.ContainsAny(s, "?#") {
		// s is left out: it may hold a password.
		return "", errors.New("not an address of the form http://HOST[:PORT][/PATH]")
	}
	return PublicURL(strings.TrimRight(u.String(), "/")), nil
}

// OCSP returns the responder's address.
func (u PublicURL) OCSP() string { return string(u) + "/ocsp" }

// CRL returns the address of the CRL that issuer signs.
func (u PublicURL) CRL(issuer warrant.PublicKey) string {
	return string(u) + "/crl/" + issuer.ID() + ".crl"
}

// Certificate returns the address of the issuer's X.509 certificate.
func (u PublicURL) Certificate(issuer warrant.PublicKey) string {
	return string(u) + "/issuers/" + issuer.ID() + ".crt"
}
