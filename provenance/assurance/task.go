package assurance

import (
	"crypto"
	"encoding/json"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
)

// A Task is one thing that an agent did.
type Task struct {
	Agent    string   // who did it
	Audience []string // who may rely on it, and report that it failed
	Action   string   // such as "summarise", or "atd:checkpoint"
	Workflow string   // a UUID; if empty, a layer takes the first parent's
	Parents  []string // the tokens, whole, of the tasks that it rests on
	// Input and Output enter the token by their hashes, unless they are nil.
	Input, Output []byte
	// Ext is a JSON object of further claims, such as "apae.transformations".
	Ext json.RawMessage
}

// Token returns the task's token, with a new jti. It is unsigned (L1) if key is nil.
func (t Task) Token(key crypto.Signer, now time.Time) (string, error) {
	if t.Workflow != "" && !ect.IsUUID(ect.FoldID(t.Workflow)) {
		return "", fmt.Errorf("the workflow %.60q is not a UUID; a workflow's name goes in the request", t.Workflow)
	}
	claims := ect.Claims{
		Issuer: t.Agent, Audience: t.Audience, IssuedAt: now.Unix(), Expires: now.Add(ect.MaxAge).Unix(),
		ID: ect.NewID(), Workflow: t.Workflow, Action: t.Action, Parents: []string{},
	}
	if t.Input != nil {
		claims.Input = ect.Hash(t.Input)
	}
	if t.Output != nil {
		claims.Output = ect.Hash(t.Output)
	}
	for _, text := range t.Parents {
		parent, err := ect.Parse(text)
		if err != nil {
			return "", fmt.Errorf("a parent: %w", err)
		}
		claims.Parents = append(claims.Parents, parent.ID)
	}
	payload, err := json.Marshal(struct {
		ect.Claims
		Ext json.RawMessage `json:"ext,omitempty"`
	}{claims, t.Ext})
	if err != nil {
		return "", err
	}
	unsigned, err := ect.Parse(string(payload))
	if err != nil {
		return "", err
	}
	if key == nil {
		return unsigned.String(), nil
	}
	signer, err := ect.NewSigner(key)
	if err != nil {
		return "", err
	}
	return signer.Sign(payload)
}
