package provenance_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/warrant-ca/wcad/provenance"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// This layer is at WAL-1, which needs no CA: it logs each call, with warrant 0.
// For WAL-2, set Config.Trust and Config.Registry, and have the source sign.
func Example() {
	drugs := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"response":"major interaction"}`)
	}))
	defer drugs.Close()
	ctx, dir := context.Background(), must(os.MkdirTemp("", "layer"))
	defer func() { _ = os.RemoveAll(dir) }()

	token := must(provenance.AddPrincipal(dir, provenance.Principal{ID: "urn:agent:advisor", Role: provenance.RoleAgent}))
	layer := must(provenance.Open(ctx, provenance.Config{
		Dir: dir, Level: provenance.WAL1,
		Routes: []provenance.Route{{SourceID: "urn:wca:source:drugs", URL: drugs.URL, Mitigation: provenance.ReadOnly}},
	}))
	defer layer.Close()
	server := httptest.NewServer(layer)
	defer server.Close()

	agent := &provenance.Client{URL: server.URL, Token: token}
	delivery := must(agent.Call(ctx, provenance.NewRequest("urn:wca:source:drugs", []byte("GET /interactions?drugs=ibuprofen,warfarin"))))
	fmt.Printf("entry %d, warrant %g: %s\n", delivery.SequenceNumber, delivery.Warrant, delivery.Response)

	_, err := agent.Call(ctx, provenance.NewRequest("urn:wca:source:drugs", []byte("PUT /interactions\n\nnone")))
	fmt.Println("write refused:", errors.Is(err, provenance.WriteRefused))
	// Output:
	// entry 2, warrant 0: major interaction
	// write refused: true
}
