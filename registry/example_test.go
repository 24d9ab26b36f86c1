package registry_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func ExampleClient_Source() {
	// This stands in for a CA's public address, such as http://ca.example.
	mux := http.NewServeMux()
	mux.HandleFunc("GET /sources/urn:wca:source:drugs", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"source_id": "urn:wca:source:drugs", "organization": "Drug Institute",
			"certificates": [{"domain": "urn:wca:domain:pharmacology", "status": "active"}]}`)
	})
	ca := httptest.NewServer(mux)
	defer ca.Close()

	client, err := registry.NewClient(ca.URL, nil)
	if err != nil {
		panic(err)
	}
	for _, id := range []warrant.SourceID{"urn:wca:source:drugs", "urn:wca:source:rumours"} {
		source, err := client.Source(context.Background(), id)
		if errors.Is(err, registry.ErrNotFound) {
			fmt.Println(id.Name(), "was never certified")
		} else if err != nil {
			panic(err)
		}
		for _, certificate := range source.Certificates {
			fmt.Println(source.Organization, "is", certificate.Status, "in", certificate.Domain.Name())
		}
	}
	// Output:
	// Drug Institute is active in pharmacology
	// rumours was never certified
}
