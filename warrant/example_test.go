package warrant_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

func Example() {
	// A real source has these from `wcad enroll`, and a verifier has root.json.
	root := newRoot("root", warrant.AllDomains)
	issuer, key := root.certify("health", p256Key(), pharmacology), ed25519Key()
	credential, err := warrant.NewCredential(issuer.source(key), []warrant.WCACertificate{issuer.WCACertificate})
	if err != nil {
		log.Fatal(err)
	}
	now := func() time.Time { return day(20) }

	signer, err := warrant.NewSigner(warrant.SignerConfig{Key: key, Credential: credential, Now: now})
	if err != nil {
		log.Fatal(err)
	}
	certificate, err := signer.Sign(context.Background(), warrant.Call{
		Query: []byte("ibuprofen + warfarin?"), Response: []byte("major interaction"),
		Nonce: []byte(rand.Text()), AgentID: "urn:agent:advisor",
	})
	if err != nil {
		log.Fatal(err)
	}

	// In place of Offline, set Status to an ocsp.Client.
	verifier, err := warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{root.WCACertificate}, Offline: true, Now: now})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(verifier.Verify(context.Background(), certificate))

	certificate.Attestation.Response = []byte("no interaction")
	fmt.Println(errors.Is(verifier.Verify(context.Background(), certificate), warrant.BadSignature))
	// Output:
	// <nil>
	// true
}
