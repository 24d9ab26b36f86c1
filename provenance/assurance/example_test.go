package assurance_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

// Under the profile standard, an agent must sign a checkpoint before it writes.
func Example() {
	const agent, orders = "urn:agent:buyer", "urn:wca:source:orders"
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "ordered") }))
	defer source.Close()
	dir := must(os.MkdirTemp("", "layer"))
	defer func() { must(dir, os.RemoveAll(dir)) }()
	agentKey, layerKey := newKey(), newKey()

	// The operator registers the agent's key, and opens a layer with a profile.
	bearer := must(provenance.AddPrincipal(dir, provenance.Principal{
		ID: agent, Role: provenance.RoleAgent, Key: must(warrant.NewPublicKey(agentKey.Public())),
	}))
	layer := must(provenance.Open(context.Background(), provenance.Config{
		Dir: dir, Level: provenance.WAL1, Routes: []provenance.Route{{SourceID: orders, URL: source.URL}},
		Assurance: &assurance.Config{Profile: assurance.Standard, Key: layerKey},
	}))
	defer layer.Close()

	order := func(tokens ...string) {
		request := provenance.NewRequest(orders, []byte("POST /orders"))
		request.ExecutionContext = tokens
		if delivery, err := layer.As(bearer).Call(context.Background(), request); err != nil {
			fmt.Println("refused:", warrant.ReasonOf(err))
		} else {
			fmt.Printf("delivered: %s\n", delivery.Response)
		}
	}
	checkpoint := assurance.Task{Agent: agent, Action: "atd:checkpoint"}
	order()
	order(must(checkpoint.Token(nil, time.Now())))
	order(must(checkpoint.Token(agentKey, time.Now())))
	// Output:
	// refused: checkpoint_required
	// refused: assurance_too_low
	// delivered: ordered
}

func newKey() ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(nil)
	return must(key, err)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
