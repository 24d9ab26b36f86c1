package ca_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"log"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A source applies, an operator approves it, and later revokes it.
func Example() {
	ctx := context.Background()
	config, remove := trialConfig() // of a CA that wcad dev has set up
	defer remove()
	authority := must(ca.Open(ctx, config))
	defer authority.Close()
	admin := must(authority.Operators(ctx))[0] // a server gets this from Authenticate

	_, key, _ := ed25519.GenerateKey(nil)
	enrolment := must(authority.Enrol(ctx, registry.Application{
		CSR:      must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)),
		SourceID: "urn:wca:source:drugs", Domain: "urn:wca:domain:pharmacology",
		Organization: "Example Medicines Agency", Basis: "Statutory mandate",
	}))
	fmt.Println(enrolment.State)

	enrolment = must(authority.Approve(ctx, admin, enrolment.ID, "Mandate checked; key id confirmed by phone"))
	fmt.Println(enrolment.State, must(authority.Certificate(ctx, enrolment.Serial)).Status)

	revoked := must(authority.Revoke(ctx, admin, "drugs", warrant.StandingChange))
	fmt.Println(revoked[0].Subject, revoked[0].Status)
	// Output:
	// pending
	// issued active
	// urn:wca:source:drugs revoked
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}
