package apae

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/apae/lineage"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	maxArchived = 4 << 20  // tokens
	maxArray    = 64 << 20 // bytes
)

// A Bar says what a token must prove to a reader who is not the layer.
type Bar struct {
	Level ect.Level
	Keys  []warrant.PublicKey
	// OwnLog says that the input is the reader's own log, whose word on keys is good.
	OwnLog bool
}

// An Archive holds tokens that were read from a file, for checks made offline.
type Archive struct {
	bar      Bar
	tokens   []*archived
	byID     map[string]*archived
	byOutput map[string]string // the first token with each out_hash

	previous  *warrant.LogEntry
	derived   map[uint64][]uint64 // the derived_from of each request that is still open
	delivered map[uint64]string   // the token of each delivery
}

// An archived token is kept as text, since a log has many and a query needs few.
type archived struct {
	text, agent string
	line        int
	logged      bool
	key         warrant.PublicKey // the log's word
	source      warrant.SourceID  // that delivered its output
	warrant     float64
	derivedFrom []uint64 // deliveries that the query rested on
	claimed     string   // its apae.data_source, if it has an output
}

// ReadArchive reads tokens, one to a line or in a JSON array, or the export of a
// layer's log, whose chain of hashes it checks.
func ReadArchive(in io.Reader, bar Bar) (*Archive, error) {
	a := &Archive{bar: bar, byID: map[string]*archived{}, byOutput: map[string]string{}, derived: map[uint64][]uint64{}, delivered: map[uint64]string{}}
	text := bufio.NewReader(textfile.NewReader(in))
	start, err := text.Peek(64)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if bytes.HasPrefix(bytes.TrimSpace(start), []byte("[")) {
		return a, a.readArray(text)
	}
	for documents := jsonl.NewReader(text, warrant.Limits{}.MaxDocument()); ; {
		batch, err := documents.Next()
		if errors.Is(err, io.EOF) {
			return a, nil
		} else if err != nil {
			return nil, err
		}
		for _, document := range batch {
			if err = errors.New("it is too long"); !document.TooLong {
				err = a.read(document.Data, document.Line)
			}
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", document.Line, err)
			}
		}
	}
}

// readArray numbers the items as if each were a line.
func (a *Archive) readArray(in io.Reader) error {
	data, err := textfile.ReadAll(in, maxArray)
	if err != nil {
		return fmt.Errorf("the array: %w; give one token to a line", err)
	}
	d, item := strictjson.NewDecoder(data, 64), 0
	err = d.Array(func() error {
		item++
		raw, err := d.Raw()
		if err != nil {
			return err
		}
		return a.read(bytes.TrimSpace(raw), item)
	})
	if err == nil {
		err = d.End()
	}
	if err != nil {
		return fmt.Errorf("line %d, item %d: %w", 1+bytes.Count(data[:len(data)-len(d.Rest())], []byte("\n")), item, err)
	}
	return nil
}

func (a *Archive) read(data []byte, line int) error {
	text := string(data)
	var probe struct {
		Hash string `json:"entry_hash"`
	}
	switch {
	case data[0] == '{' && json.Unmarshal(data, &probe) == nil && probe.Hash != "":
		return a.readEntry(data, line)
	case data[0] == '"':
		if err := json.Unmarshal(data, &text); err != nil {
			return err
		}
	}
	t, err := ect.Parse(text)
	if err != nil {
		return err
	}
	return a.add(t, &archived{line: line, agent: cmp.Or(t.Ext.Agent, t.Issuer)})
}

func (a *Archive) readEntry(data []byte, line int) error {
	e := new(warrant.LogEntry)
	if err := e.UnmarshalJSON(data); err != nil {
		return err
	}
	digest, err := e.Digest()
	if err != nil || digest != e.EntryHash || a.previous != nil && e.PreviousHash != a.previous.EntryHash {
		return fmt.Errorf("the log's chain breaks at entry %d; see wcad log verify", e.SequenceNumber)
	}
	a.previous = e
	var context struct {
		Assurance   Record   `json:"assurance"`
		Warrant     *float64 `json:"warrant"`
		Request     uint64   `json:"request"`
		DerivedFrom []uint64 `json:"derived_from"`
	}
	if err := json.Unmarshal(e.Context, &context); err != nil {
		return err
	}
	if context.DerivedFrom != nil {
		a.derived[e.SequenceNumber] = context.DerivedFrom
	}
	for i, entry := range context.Assurance.Tokens {
		if entry.Token == nil {
			return errors.New("an entry of the ledger has no token")
		}
		held := &archived{line: line, logged: true, agent: entry.Agent.ID, key: entry.Key}
		if entry.Agent.Kind == trust.Foreign && federation.DomainOf(held.agent) != entry.Agent.Domain {
			held.agent += " (" + entry.Agent.Domain + ")" // or it could pass for a local agent
		}
		if t := entry.Token; i == 0 && context.Warrant != nil && t.Input == ect.Hash(e.Query) && t.Output == ect.Hash(e.Response) {
			held.source, held.warrant = e.SourceID, *context.Warrant
			held.derivedFrom, a.delivered[e.SequenceNumber] = a.derived[context.Request], t.ID
			delete(a.derived, context.Request)
		}
		if err := a.add(entry.Token, held); err != nil {
			return err
		}
	}
	return nil
}

func (a *Archive) add(t *ect.Token, held *archived) error {
	switch first := a.byID[t.ID]; {
	case len(a.tokens) == maxArchived:
		return fmt.Errorf("there are more than %d tokens; give a part of the log", maxArchived)
	case first != nil && !held.logged:
		return fmt.Errorf("the jti %s is that of line %d too", t.ID, first.line)
	case first == nil: // a layer forgets old IDs, and then the first has the name
		a.byID[t.ID] = held
	}
	if held.text, a.tokens = t.String(), append(a.tokens, held); t.Output != "" {
		held.claimed, a.byOutput[t.Output] = t.Ext.DataSource, cmp.Or(a.byOutput[t.Output], t.ID)
	}
	return nil
}

// open parses a token again, and says why it does not clear the bar.
func (a *Archive) open(held *archived) (t *ect.Token, short error) {
	t, err := ect.Parse(held.text)
	if err != nil {
		panic(err) // it was parsed when it was read
	}
	keys := a.bar.Keys
	if a.bar.OwnLog && held.logged {
		keys = []warrant.PublicKey{held.key}
	}
	switch {
	case a.bar.Level == ect.L3 && !held.logged:
		return t, errors.New("it is not in a ledger, as L3 needs; give the export of the layer's log")
	case a.bar.Level == ect.L1 && (!t.Signed() || len(keys) == 0):
		return t, nil
	case !t.Signed():
		return t, fmt.Errorf("it is unsigned, and %s is required; --min-level L1 takes unsigned tokens", a.bar.Level)
	case len(keys) == 0:
		return t, errors.New("it is signed, but there is no key to check it with; give --key")
	}
	_, err = t.Verify(keys...)
	return t, err
}

// TokensOf returns what an agent did, by its own tokens and a layer's for its
// calls. A token with no issuer counts as the agent's. All must clear the bar.
func (a *Archive) TokensOf(agent string) (tokens []*ect.Token, others int, _ error) {
	for _, held := range a.tokens {
		if held.logged && held.agent != agent {
			others++
			continue
		}
		// Others' tokens are checked too, or a changed iss would hide a token.
		t, err := a.open(held)
		if err != nil {
			return nil, 0, fmt.Errorf("line %d: the token %s: %w", held.line, t.ID, err)
		}
		own := t.Issuer == agent || t.Issuer == ""
		switch did := t.Action != Listing && (t.Ext.Refusal == "" || t.Ext.Refusal == string(BehaviourViolation)); {
		case own || t.Ext.Agent == agent && did:
			tokens = append(tokens, t)
		case !held.logged:
			others++
		}
	}
	if tokens == nil {
		return nil, others, fmt.Errorf("none of the %d tokens is of %s, so there is nothing to check", len(a.tokens), agent)
	}
	return tokens, others, nil
}

// Trace returns the lineage of a token, or of the data with that out_hash.
func (a *Archive) Trace(idOrHash string) (*lineage.Lineage, error) {
	return lineage.Trace(cmp.Or(a.byOutput[idOrHash], ect.FoldID(idOrHash)), func(id string) (lineage.Step, bool) {
		held := a.byID[id]
		if held == nil {
			return lineage.Step{}, false
		}
		t, short := a.open(held)
		step := lineage.Step{
			ID: id, Agent: held.agent, Action: t.Action, At: t.Time(), Parents: append([]string{}, t.Parents...), Input: t.Input, Output: t.Output,
			Transformations: t.Ext.Transformations, Classification: t.Ext.Classification,
			Source: string(held.source), Warrant: held.warrant, Verified: short == nil,
		}
		for _, number := range held.derivedFrom {
			if parent := cmp.Or(a.delivered[number], fmt.Sprint("entry ", number)); !slices.Contains(step.Parents, parent) {
				step.Parents = append(step.Parents, parent)
			}
		}
		if step.Source == "" && !a.delivers(t.Parents, held.claimed) {
			step.Source = held.claimed // the agent's own word, which carries no warrant
		}
		return step, true
	})
}

// delivers reports whether a parent names the same source, so that the claim adds none.
func (a *Archive) delivers(parents []string, source string) bool {
	for _, id := range parents {
		if held := a.byID[id]; held != nil && source != "" && (string(held.source) == source || held.claimed == source) {
			return true
		}
	}
	return false
}
