package ceremony_test

import (
	"fmt"
	"log"
	"os"

	"github.com/warrant-ca/wcad/ceremony"
)

// A trial root and one Domain WCA. Run again, it goes on from where it stopped.
func ExampleTrial() {
	trial := ceremony.Trial{
		Archive: ceremony.Archive{Dir: "trial/ceremonies"},
		People:  "trial/custodians",
		Module:  "/usr/lib/softhsm/libsofthsm2.so",
	}
	csr, err := os.ReadFile("health.csr")
	if err != nil {
		log.Fatal(err)
	}
	latest, err := trial.Archive.Latest()
	for i, request := range []ceremony.Request{
		{Kind: ceremony.Root, Name: "trial-root", Organization: "Trial", Basis: "None"},
		{Kind: ceremony.Domain, CSR: csr, Scope: []string{"genomics"}, PublicURL: "http://127.0.0.1:8080"},
	} {
		if err == nil && (latest == nil || latest.Sequence <= i) {
			latest, err = trial.Hold(request)
		}
	}
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(latest.Publications()[0].Issued[0].JSON.ID)
}
