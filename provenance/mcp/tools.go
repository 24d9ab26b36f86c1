package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"unicode/utf8"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/warrant-ca/wcad/internal/parallel"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/warrant"
)

// A warrantMeta is a Delivery without its response, which the certificate holds.
type warrantMeta struct {
	Certificate      *warrant.Certificate `json:"warrant_cert"`
	SequenceNumber   uint64               `json:"sequence_number,omitempty"`
	Level            provenance.Level     `json:"wal"`
	Warrant          float64              `json:"warrant"`
	Lowered          string               `json:"lowered,omitempty"`
	ExecutionContext string               `json:"execution_context,omitempty"`
}

func warrantOf(d *provenance.Delivery) warrantMeta {
	return warrantMeta{d.Certificate, d.SequenceNumber, d.Level, d.Warrant, d.Lowered, d.ExecutionContext}
}

type refusalMeta struct {
	Reason  warrant.Reason `json:"reason"`
	Blocked bool           `json:"blocked,omitempty"`
}

// prefix is what a source's tools are named with. A layer's only source needs none.
func (t tools) prefix(source provenance.CatalogEntry) string {
	if len(t.catalog.Sources) == 1 {
		return ""
	}
	return source.SourceID.Name() + "__"
}

// resolve finds whose tool a name is. The longest source's name wins, so that no
// source can name a tool to pass for another's.
func (t tools) resolve(name string) (found provenance.CatalogEntry, tool string) {
	for _, source := range t.catalog.Sources {
		if !source.MCP && name == source.SourceID.Name() {
			return source, ""
		}
		if rest, ok := strings.CutPrefix(name, t.prefix(source)); ok && source.MCP && len(source.SourceID) > len(found.SourceID) {
			found, tool = source, rest
		}
	}
	return found, tool
}

// list leaves out a source whose list is refused, unless that leaves nothing.
func (t tools) list(ctx context.Context) (sdk.Result, error) {
	sources := t.catalog.Sources
	lists, deliveries, errs := make([][]*sdk.Tool, len(sources)), make([]*provenance.Delivery, len(sources)), make([]error, len(sources))
	parallel.For(len(sources), 8, func(i int) { lists[i], deliveries[i], errs[i] = t.listOne(ctx, sources[i]) })

	result := &sdk.ListToolsResult{Tools: []*sdk.Tool{}, Cacheable: sdk.Cacheable{CacheScope: "private"}}
	warrants := map[warrant.SourceID]warrantMeta{}
	for i, source := range sources {
		if result.Tools = append(result.Tools, lists[i]...); deliveries[i] != nil {
			warrants[source.SourceID] = warrantOf(deliveries[i])
		}
	}
	if err := errors.Join(errs...); err != nil && len(result.Tools) == 0 {
		return nil, &jsonrpc.Error{Code: jsonrpc.CodeInternalError, Message: err.Error()}
	}
	result.Meta = sdk.Meta{MetaWarrants: warrants}
	return result, nil
}

func (t tools) listOne(ctx context.Context, source provenance.CatalogEntry) (named []*sdk.Tool, _ *provenance.Delivery, _ error) {
	if !source.MCP {
		return []*sdk.Tool{{
			Name:        source.SourceID.Name(),
			Description: fmt.Sprintf(`Ask the source %s. An HTTP API takes a query such as "GET /path?name=value".`, source.SourceID),
			InputSchema: json.RawMessage(`{"type":"object","properties":{"query":{"type":"string"}},"required":["query"],"additionalProperties":false}`),
		}}, nil, nil
	}
	delivery, err := t.ask(ctx, source.SourceID, []byte(query.ListTools), nil)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", source.SourceID, err)
	}
	var list toolList
	if reply, err := query.ParseReply(delivery.Response); err != nil || json.Unmarshal(reply.Result, &list) != nil {
		return nil, nil, fmt.Errorf("%s gave no list of tools; is it a wrapped MCP server?", source.SourceID)
	}
	for _, tool := range list.Tools {
		if tool == nil || tool.InputSchema == nil {
			continue
		}
		tool.Name = t.prefix(source) + tool.Name
		if owner, _ := t.resolve(tool.Name); owner == source {
			named = append(named, tool)
		}
	}
	return named, delivery, nil
}

func (t tools) call(ctx context.Context, params *sdk.CallToolParamsRaw) (sdk.Result, error) {
	source, tool := t.resolve(params.Name)
	if source.SourceID == "" {
		return nil, &jsonrpc.Error{Code: jsonrpc.CodeInvalidParams, Message: fmt.Sprintf("unknown tool %.100q", params.Name)}
	}
	text := query.ToolCall{Name: tool, Arguments: params.Arguments}.JSON()
	var delivery *provenance.Delivery
	var err error
	if !source.MCP {
		text, err = plainQuery(params.Arguments)
	}
	if err == nil {
		delivery, err = t.ask(ctx, source.SourceID, text, params.Meta)
	}
	if refusal, ok := errors.AsType[*provenance.Refusal](err); ok {
		result := verbatim(source, []byte("The provenance layer refused this call. "+refusal.Error()))
		result.IsError, result.Meta = true, sdk.Meta{MetaRefusal: refusalMeta{refusal.Reason, refusal.Reason == provenance.Blocked}}
		return result, nil
	} else if err != nil {
		return nil, &jsonrpc.Error{Code: jsonrpc.CodeInternalError, Message: err.Error()}
	}
	result := resultOf(source, delivery.Response)
	maps.DeleteFunc(result.Meta, func(name string, _ any) bool { return strings.HasPrefix(name, "wca/") })
	if result.Meta == nil {
		result.Meta = sdk.Meta{}
	}
	result.Meta[MetaWarrant] = warrantOf(delivery)
	return result, nil
}

// resultOf builds a tool's result from the signed response, and from nothing else.
func resultOf(source provenance.CatalogEntry, response []byte) *sdk.CallToolResult {
	if !source.MCP {
		return verbatim(source, response)
	}
	var signed sdk.CallToolResult
	if reply, err := query.ParseReply(response); err != nil || json.Unmarshal(reply.Result, &signed) != nil || signed.NeedsInput() {
		result := verbatim(source, response)
		result.IsError = true
		return result
	}
	return &sdk.CallToolResult{
		Meta: signed.Meta, Content: append([]sdk.Content{}, signed.Content...), StructuredContent: signed.StructuredContent, IsError: signed.IsError,
	}
}

func verbatim(source provenance.CatalogEntry, data []byte) *sdk.CallToolResult {
	var content sdk.Content = &sdk.TextContent{Text: string(data)}
	if !utf8.Valid(data) {
		content = &sdk.EmbeddedResource{Resource: &sdk.ResourceContents{URI: string(source.SourceID), Blob: data}}
	}
	return &sdk.CallToolResult{Content: []sdk.Content{content}}
}
