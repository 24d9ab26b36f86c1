package mcp_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http/httptest"
	"os"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/mcp"
	"github.com/warrant-ca/wcad/provenance/source"
)

// An MCP client reaches an MCP server through a layer. With a key for the source
// and a root for the layer, the same set-up runs at WAL-2, and warrant_cert is filled.
func Example() {
	ctx := context.Background()
	papers := sdk.NewServer(&sdk.Implementation{Name: "papers"}, nil)
	papers.AddTool(&sdk.Tool{Name: "latest", InputSchema: json.RawMessage(`{"type":"object"}`)},
		func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
			return &sdk.CallToolResult{Content: []sdk.Content{&sdk.TextContent{Text: "Bleeding rose by a third."}}}, nil
		})

	// The source's side.
	upstream := must(mcp.Dial(ctx, func() sdk.Transport { return serve(ctx, papers) }))
	defer upstream.Close()
	wrapped := httptest.NewServer(must(source.New(source.Config{Unsigned: true}, upstream.Ask)))
	defer wrapped.Close()

	// The agent's side.
	dir := must(os.MkdirTemp("", "layer"))
	defer func() { _ = os.RemoveAll(dir) }()
	token := must(provenance.AddPrincipal(dir, provenance.Principal{ID: "urn:agent:advisor", Role: provenance.RoleAgent}))
	layer := must(provenance.Open(ctx, provenance.Config{
		Dir: dir, Level: provenance.WAL1, Routes: []provenance.Route{{SourceID: "urn:wca:source:papers", URL: wrapped.URL, MCP: true}},
	}))
	defer layer.Close()
	session := must(sdk.NewClient(&sdk.Implementation{Name: "advisor"}, nil).Connect(ctx, serve(ctx, mcp.NewServer(layer.As(token), nil)), nil))
	defer session.Close()

	result := must(session.CallTool(ctx, &sdk.CallToolParams{Name: "latest"}))
	fmt.Println(result.Content[0].(*sdk.TextContent).Text)
	var given struct {
		WAL     int
		Warrant float64
		Lowered string
	}
	if err := json.Unmarshal(must(json.Marshal(result.Meta[mcp.MetaWarrant])), &given); err != nil {
		panic(err)
	}
	fmt.Printf("%+v\n", given)
	// Output:
	// Bleeding rose by a third.
	// {WAL:1 Warrant:0 Lowered:unverified}
}

// serve runs a server in this process, and returns the client's end.
func serve(ctx context.Context, server *sdk.Server) sdk.Transport {
	client, theirs := sdk.NewInMemoryTransports()
	must(server.Connect(ctx, theirs, nil))
	return client
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
