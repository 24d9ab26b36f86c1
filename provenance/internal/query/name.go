package query

import (
	"strings"

	"github.com/warrant-ca/wcad/warrant"
)

// ToolName is what policies and bundles call a query: SOURCE.TOOL for a tool of an
// MCP source, SOURCE:list for its list of tools, and otherwise SOURCE.
func ToolName(source warrant.SourceID, mcp bool, query []byte) string {
	name := strings.TrimPrefix(string(source), "urn:wca:source:")
	if !mcp {
		return name
	}
	if string(query) == ListTools {
		return name + ":list"
	}
	if tool, err := ParseToolCall(query); err == nil {
		return name + "." + tool.Name
	}
	return name
}
