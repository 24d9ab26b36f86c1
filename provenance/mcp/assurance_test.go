package mcp

import (
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

func TestTokensTravelInMeta(t *testing.T) {
	s := newStack(t, func(c *provenance.Config) { c.Assurance = &assurance.Config{Profile: assurance.Relaxed, Key: NewKey()} })
	session := s.connect(t)
	first := warrantIn(t, Must(session.CallTool(t.Context(), &sdk.CallToolParams{Name: "echo"}))).ExecutionContext
	meta := sdk.Meta{MetaRequest: map[string][]string{"execution_context": {first}}}
	second := Must(ect.Parse(warrantIn(t, Must(session.CallTool(t.Context(), &sdk.CallToolParams{Name: "other", Meta: meta}))).ExecutionContext))
	if second.Action != "other" || len(second.Parents) != 1 || second.Parents[0] != Must(ect.Parse(first)).ID {
		t.Errorf("got %+v", second.Claims)
	}
}
