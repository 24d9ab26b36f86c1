// Package ocsp tells whether certificates are revoked (RFC 6960).
//
// A verifier makes a [Client] and gives it to warrant.Config as Status. A CA
// serves a [Responder]. The package is pure Go and links no database or HSM code.
//
// The codec is our own because golang.org/x/crypto/ocsp has no nonces and reads
// one certificate a request. The tests hold it against that package and OpenSSL.
package ocsp
