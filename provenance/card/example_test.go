package card_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"log"

	"github.com/warrant-ca/wcad/provenance/card"
	"github.com/warrant-ca/wcad/warrant"
)

func Example() {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		log.Fatal(err)
	}
	draft, err := card.NewDraft([]byte(`{
		"name": "Advisor", "description": "Answers questions about drugs", "version": "1.0.0",
		"supportedInterfaces": [{"url": "https://advisor.example/a2a", "protocolBinding": "JSONRPC", "protocolVersion": "1.0"}],
		"capabilities": {"extensions": [{"uri": "` + card.ProfileURI + `", "params": {"runtimeGuarantees": {
			"profileVersion": "1.0", "enforcementRules": [{"name": "no_adversarial_to_outbound"}]
		}}}]}
	}`))
	if err != nil {
		log.Fatal(err)
	}
	signed, err := draft.Sign(private, "")
	if err != nil {
		log.Fatal(err)
	}

	// A counterparty gets the key from the signer, and reads it with card.ParseKeys.
	key, err := warrant.NewPublicKey(public)
	if err != nil {
		log.Fatal(err)
	}
	trust := card.Trust{Keys: []warrant.PublicKey{key}}
	verified, err := card.Verify(signed, trust)
	if err != nil {
		log.Fatal(err)
	}
	facts := verified.Facts()
	fmt.Println(facts.Name, "declares", facts.Profile.Rules[0].Name)

	_, err = card.Verify(bytes.Replace(signed, []byte("no_adversarial"), []byte("ok_adversarial"), 1), trust)
	fmt.Println(err)
	// Output:
	// Advisor declares no_adversarial_to_outbound
	// no trusted key signed it
}
