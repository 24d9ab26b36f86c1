// Package mcp joins the provenance layer to the Model Context Protocol. Toward
// agents, [NewServer] and [Handler] offer a layer's sources as tools. Toward a
// source, [Dial] makes an MCP server the upstream of package source.
package mcp

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/version"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// The members of _meta. All that start with "wca/" are the layer's word.
const (
	// MetaWarrant, in a tool's result, holds {warrant_cert, sequence_number, wal, warrant}.
	MetaWarrant = "wca/warrant"
	// MetaWarrants, in the list of tools, holds the same for each source's list.
	MetaWarrants = "wca/warrants"
	// MetaRefusal, in a result that is an error, holds the layer's {reason}.
	MetaRefusal = "wca/refusal"
	// MetaRequest, in a call, may hold {nonce, run_id, derived_from, workflow, execution_context, timestamp, signature}.
	MetaRequest = "wca/request"
)

func implementation() *sdk.Implementation {
	return &sdk.Implementation{Name: "wcad", Version: version.String()}
}

// NewServer returns an MCP server through which one agent reaches a layer. If key
// is not nil it signs the agent's queries, so that any MCP client can meet WAL-3.
// Its calls form one run.
func NewServer(caller provenance.Caller, key crypto.Signer) *sdk.Server {
	caller = withRun(caller)
	server := sdk.NewServer(implementation(), &sdk.ServerOptions{
		Capabilities: &sdk.ServerCapabilities{Tools: &sdk.ToolCapabilities{}},
	})
	server.AddReceivingMiddleware(func(next sdk.MethodHandler) sdk.MethodHandler {
		return func(ctx context.Context, method string, request sdk.Request) (sdk.Result, error) {
			call, isCall := request.(*sdk.CallToolRequest)
			if !isCall && method != "tools/list" {
				return next(ctx, method, request)
			}
			catalog, err := caller.Catalog(ctx)
			if err != nil {
				return nil, &jsonrpc.Error{Code: jsonrpc.CodeInternalError, Message: err.Error()}
			}
			t := tools{caller, key, catalog}
			if isCall {
				return t.call(ctx, call.Params)
			}
			return t.list(ctx)
		}
	})
	return server
}

// Handler serves a layer over streamable HTTP. It keeps no sessions: each
// request carries its agent's bearer token.
func Handler(layer *provenance.Layer, limits warrant.Limits) http.Handler {
	streamable := sdk.NewStreamableHTTPHandler(
		func(r *http.Request) *sdk.Server {
			return NewServer(connection{layer.As(wire.Bearer(r.Header)), runOf(r)}, nil)
		},
		&sdk.StreamableHTTPOptions{
			Stateless: true, JSONResponse: true, PropagateRequestCancellation: true,
			MaxRequestBodyBytes: int64(wire.Envelope(wire.Limits(limits).MaxQuery)),
			// A page that rebinds a name still has no token, and a proxy in front may pass any Host.
			DisableLocalhostProtection: true,
		})
	return layer.Guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		offerSession(w, r)
		streamable.ServeHTTP(w, r)
	}))
}

// tools are a layer's sources as one agent sees them.
type tools struct {
	caller  provenance.Caller
	key     crypto.Signer
	catalog provenance.Catalog
}

// ask makes one call, with what the client put in meta.
func (t tools) ask(ctx context.Context, source warrant.SourceID, query []byte, meta sdk.Meta) (*provenance.Delivery, error) {
	request := provenance.NewRequest(source, query)
	if given, ok := meta[MetaRequest]; ok {
		text, err := json.Marshal(given)
		if err == nil {
			err = readRequestMeta(text, &request)
		}
		if err != nil {
			return nil, &provenance.Refusal{Reason: warrant.Malformed, Detail: MetaRequest + ": " + err.Error()}
		}
	}
	if t.key != nil {
		if err := request.Sign(t.catalog.AgentID, t.key, time.Now()); err != nil {
			return nil, err
		}
	}
	return t.caller.Call(ctx, request)
}

func readRequestMeta(text []byte, request *provenance.Request) error {
	return wire.Object(text, func(r wire.Reader, name string) error {
		switch name {
		case "nonce":
			return r.Hex(&request.Nonce)
		case "run_id":
			return r.Text(&request.Run)
		case "derived_from":
			return wire.Decode(r, &request.DerivedFrom)
		case "workflow":
			return r.Text(&request.Workflow)
		case "execution_context":
			return wire.Decode(r, &request.ExecutionContext)
		case "timestamp":
			return r.Timestamp(&request.Timestamp)
		case "signature":
			return r.Base64(&request.Signature)
		}
		return errors.New("unknown member")
	})
}

// plainQuery reads the one argument of a source that is not an MCP server.
func plainQuery(arguments json.RawMessage) ([]byte, error) {
	var given struct {
		Query *string `json:"query"`
	}
	if err := strictjson.Unmarshal(arguments, &given); err != nil || given.Query == nil {
		return nil, &provenance.Refusal{Reason: warrant.Malformed, Detail: `this tool takes one argument, the string "query"`}
	}
	return []byte(*given.Query), nil
}
