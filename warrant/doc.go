// Package warrant signs and verifies tool responses in the formats of the
// Warrant Certificate Authority (WCA) Internet-Draft.
//
// A source reads its cert.json with [ParseCredential], makes a [Signer], and
// signs each [Call] into a [Certificate]. Anyone who holds the root makes a
// [Verifier] and checks that certificate. A refusal carries a [Reason]:
//
//	if err := verifier.Verify(ctx, certificate); errors.Is(err, warrant.Revoked) { … }
//
// A valid warrant proves which source gave the answer, not that it is true.
//
// The package is pure Go and does no I/O; package ocsp supplies revocation
// status. Its exported names, and the bytes in docs/formats.md, stay compatible.
package warrant
