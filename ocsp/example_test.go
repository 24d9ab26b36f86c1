package ocsp_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"net/http/httptest"
	"time"

	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

// records is a Backend that never changes. A serial that it lacks is Unknown.
type records map[warrant.Serial]ocsp.Record

func (r records) Status(_ context.Context, _ warrant.PublicKey, serial warrant.Serial) (ocsp.Record, error) {
	return r[serial], nil
}

func (records) Current(context.Context) error { return nil }

// A CA answers for three serials, and a client believes only "good".
func Example() {
	const issuer = "urn:wca:authority:health"
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	public := must(warrant.NewPublicKey(key.Public()))
	good, revoked, neverIssued := warrant.Serial{0x41}, warrant.Serial{0x42}, warrant.Serial{0x43}

	responder := must(ocsp.NewResponder(ocsp.ResponderConfig{Backend: records{
		good:    {Status: ocsp.Good},
		revoked: {Status: ocsp.Revoked, RevokedAt: time.Now()},
	}}))
	if err := responder.SetIssuers([]ocsp.Issuer{{ID: issuer, PublicKey: public, Signer: key, NotAfter: time.Now().AddDate(1, 0, 0)}}); err != nil {
		panic(err)
	}
	ca := httptest.NewServer(responder)
	defer ca.Close()

	// A warrant.Verifier makes this call itself, given the client as its Status.
	client := must(ocsp.NewClient(ocsp.ClientConfig{URLs: []string{ca.URL}}))
	for _, serial := range []warrant.Serial{good, revoked, neverIssued} {
		link := warrant.Link{Subject: "urn:wca:source:drugs", Serial: serial, Issuer: issuer, IssuerKey: public}
		if err := client.CheckStatus(context.Background(), []warrant.Link{link}); err != nil {
			fmt.Println(warrant.ReasonOf(err))
		} else {
			fmt.Println("good")
		}
	}
	// Output:
	// good
	// revoked
	// status_unavailable
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
