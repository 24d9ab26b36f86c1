package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/source"
)

const (
	maxTools = 10_000
	// codeRejected is what the SDK itself reports when its transport fails.
	codeRejected = -32005
	// codeClosing is what it reports while a connection is going away.
	codeClosing = -32004
	redialPause = time.Second
)

// An Upstream puts a source's queries to an MCP server. When the connection is
// lost, the next query makes a new one. It is safe for concurrent use.
type Upstream struct {
	dial   func() sdk.Transport
	client *sdk.Client

	turn    chan struct{} // a lock that a query can stop waiting for
	session *sdk.ClientSession
	ended   chan struct{} // closed once session has
	failed  time.Time     // when dialling last did
}

// Dial connects to a server. dial returns a new transport each time.
func Dial(ctx context.Context, dial func() sdk.Transport) (*Upstream, error) {
	// The server gets no roots, sampling or elicitation: nothing but the query shapes its answer.
	options := &sdk.ClientOptions{Capabilities: &sdk.ClientCapabilities{}, MultiRoundTrip: &sdk.MultiRoundTripOptions{Disabled: true}}
	u := &Upstream{dial: dial, client: sdk.NewClient(implementation(), options), turn: make(chan struct{}, 1)}
	u.client.AddSendingMiddleware(uncached)
	if _, err := u.connect(ctx); err != nil {
		return nil, err
	}
	return u, nil
}

// uncached keeps the SDK from answering with a list that it holds. A signature says
// that the server gave this answer now, whatever lifetime the server allows it.
func uncached(next sdk.MethodHandler) sdk.MethodHandler {
	return func(ctx context.Context, method string, request sdk.Request) (sdk.Result, error) {
		result, err := next(ctx, method, request)
		if list, ok := result.(*sdk.ListToolsResult); ok && list != nil {
			list.TTLMs = 0
		}
		return result, err
	}
}

func (u *Upstream) connect(ctx context.Context) (*sdk.ClientSession, error) {
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if u.session != nil {
		select {
		case <-u.ended:
			u.session = nil
		default:
			return u.session, nil
		}
	}
	if time.Since(u.failed) < redialPause {
		return nil, errors.New("the MCP server has just failed to connect")
	}
	session, err := u.client.Connect(ctx, u.dial(), nil)
	if err != nil {
		u.failed = time.Now()
		return nil, fmt.Errorf("connecting to the MCP server: %w", err)
	}
	ended := make(chan struct{})
	u.session, u.ended = session, ended
	go func() {
		_ = session.Wait() // the queries in progress report why
		close(ended)
		_ = session.Close() // reaps a server's process
	}()
	return session, nil
}

// Close ends the connection, and with it a server that was started for it.
func (u *Upstream) Close() error {
	u.turn <- struct{}{}
	defer func() { <-u.turn }()
	if u.session == nil {
		return nil
	}
	return u.session.Close()
}

// Ask is a [source.Upstream]. The response is {"result": …} or {"error": …}.
func (u *Upstream) Ask(ctx context.Context, q source.Question) ([]byte, error) {
	ask := listTools
	if string(q.Query) != query.ListTools {
		call, err := query.ParseToolCall(q.Query)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", source.ErrBadQuery, err)
		}
		ask = func(ctx context.Context, session *sdk.ClientSession) ([]byte, error) {
			return callTool(ctx, session, call)
		}
	}
	session, err := u.connect(ctx)
	if err != nil {
		return nil, err
	}
	var reply query.Reply
	if reply.Result, err = ask(ctx, session); err != nil {
		refusal, ok := errors.AsType[*jsonrpc.Error](err)
		if !ok || refusal.Code == codeRejected || refusal.Code == codeClosing || errors.Is(err, sdk.ErrConnectionClosed) {
			return nil, err // not the server's own word
		}
		if reply.Error, err = json.Marshal(refusal); err != nil {
			return nil, err
		}
	}
	return json.Marshal(reply)
}

func callTool(ctx context.Context, session *sdk.ClientSession, call query.ToolCall) ([]byte, error) {
	params := &sdk.CallToolParams{Name: call.Name}
	if call.Arguments != nil {
		params.Arguments = call.Arguments
	}
	result, err := session.CallTool(ctx, params)
	if err != nil {
		return nil, err
	}
	if result.NeedsInput() {
		return nil, errors.New("the tool asks for further input, which a signed call cannot give")
	}
	return json.Marshal(result)
}

// listTools joins all pages, so that one signature covers the list.
func listTools(ctx context.Context, session *sdk.ClientSession) ([]byte, error) {
	list := toolList{Tools: []*sdk.Tool{}}
	for tool, err := range session.Tools(ctx, nil) {
		if err != nil {
			return nil, err
		}
		if list.Tools = append(list.Tools, tool); len(list.Tools) > maxTools {
			return nil, fmt.Errorf("the MCP server lists more than %d tools", maxTools)
		}
	}
	return json.Marshal(list)
}

type toolList struct {
	Tools []*sdk.Tool `json:"tools"`
}
