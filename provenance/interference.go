package provenance

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ryanuber/go-glob"

	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// hintsAge is how long a source's word on which tools are read-only is relied on.
const hintsAge = time.Minute

// toolHints are the read-only tools in a list that the layer has delivered.
type toolHints struct {
	readOnly map[string]bool
	listed   time.Time
}

func readToolHints(response []byte, now time.Time) *toolHints {
	var list struct {
		Tools []struct {
			Name        string `json:"name"`
			Annotations struct {
				ReadOnlyHint bool `json:"readOnlyHint"`
			} `json:"annotations"`
		} `json:"tools"`
	}
	hints := &toolHints{map[string]bool{}, now}
	if reply, err := query.ParseReply(response); err != nil || json.Unmarshal(reply.Result, &list) != nil {
		return hints // nothing is declared, so everything is a write
	}
	for _, tool := range list.Tools {
		before, twice := hints.readOnly[tool.Name]
		hints.readOnly[tool.Name] = tool.Annotations.ReadOnlyHint && (before || !twice)
	}
	return hints
}

func (c *call) listsTools() bool { return c.route.MCP && string(c.Query) == query.ListTools }

// classify takes a call for a write unless it is declared to be a read.
func (l *Layer) classify(ctx context.Context, c *call) error {
	var read bool
	var err error
	switch reads := c.route.Reads; {
	case c.listsTools():
		read = true
	case c.route.MCP:
		read, err = l.isReadOnlyTool(ctx, c)
	case reads != nil:
		line, _, _ := bytes.Cut(c.Query, []byte("\n"))
		read = matchesAny(reads, strings.TrimSuffix(string(line), "\r"))
	default:
		q, parseErr := query.ParseHTTP(c.Query)
		read = parseErr == nil && (q.Method == http.MethodGet || q.Method == http.MethodHead)
	}
	c.write = !read
	return err
}

func matchesAny(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return glob.Glob(pattern, text) })
}

// isReadOnlyTool asks for the source's list of tools, if it must, by a call like any other.
func (l *Layer) isReadOnlyTool(ctx context.Context, c *call) (bool, error) {
	tool, parseErr := query.ParseToolCall(c.Query)
	if parseErr != nil || c.route.Reads != nil {
		return parseErr == nil && matchesAny(c.route.Reads, tool.Name), nil
	}
	hints := c.route.tools.Load()
	if hints == nil || l.guardsWrites && l.config.Trust.Now().Sub(hints.listed) > hintsAge {
		if _, err := l.mediate(ctx, c.agent, NewRequest(c.SourceID, []byte(query.ListTools))); err != nil {
			return false, err
		}
		hints = c.route.tools.Load()
	}
	return hints.readOnly[tool.Name], nil
}

func refuseWrites(_ context.Context, c *call) error {
	if c.write && c.route.Mitigation == ReadOnly {
		return refuse(WriteRefused, nil)
	}
	return nil
}

// markWrite counts a write from before it leaves, whatever the source then says.
// Where no route cares, the call's last entry carries the mark, for the day one does.
func (l *Layer) markWrite(_ context.Context, c *call) error {
	if !c.write || !l.guardsWrites {
		c.unmarked = c.write
		return nil
	}
	e := c.entry(record.Write)
	e.context.Write, c.out = true, true
	l.writing.add(c.writer(), 1)
	return l.ledger.commit(e, nil)
}

// A writer is an agent at one source.
type writer struct {
	agentID string
	source  warrant.SourceID
}

func (c *call) writer() writer { return writer{c.agent.ID, c.SourceID} }

// writesOut counts the marked writes whose calls have not ended. A reviewer cannot
// have seen what those will do.
type writesOut struct {
	mu    sync.Mutex
	count map[writer]int
}

func (o *writesOut) add(w writer, n int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.count[w] += n; o.count[w] == 0 {
		delete(o.count, w)
	}
}

func (o *writesOut) has(w writer) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.count[w] > 0
}

// writeMarks hold, by source and agent, the latest write.
type writeMarks map[warrant.SourceID]map[string]writeMark

type writeMark struct {
	written  uint64 // the entry of the write
	released uint64 // the entry of the review that released it, or 0
}

func (m writeMarks) mark(source warrant.SourceID, agentID string, number uint64) {
	if m[source] == nil {
		m[source] = make(map[string]writeMark)
	}
	if number > m[source][agentID].written {
		m[source][agentID] = writeMark{written: number}
	}
}

// awaits says whether that very write is the one that a review must name. A
// review therefore never covers a write that its reviewer has not seen.
func (m writeMarks) awaits(source warrant.SourceID, agentID string, number uint64) bool {
	return number != 0 && m[source][agentID] == writeMark{written: number}
}

func (m writeMarks) release(source warrant.SourceID, agentID string, through, review uint64) {
	if m.awaits(source, agentID, through) {
		m[source][agentID] = writeMark{through, review}
	}
}

// taint says whether the call's answer may hold words that no review has passed.
// A review that came while the call was out does not count: the source may have
// answered before the reviewer corrected it.
func (m writeMarks) taint(c *call) bool {
	if c.route.Mitigation == "" {
		return false
	}
	open := func(w writeMark) bool { return w.written != 0 && (w.released == 0 || w.released > c.number) }
	for _, source := range c.route.feeders {
		if open(m[source][c.agent.ID]) {
			return true
		}
		if c.route.Mitigation == Reviewed {
			for _, w := range m[source] {
				if open(w) {
					return true
				}
			}
		}
	}
	return false
}

func (m writeMarks) unreviewed() []record.Unreviewed {
	var all []record.Unreviewed
	for source, agents := range m {
		for agentID, w := range agents {
			if w.released == 0 {
				all = append(all, record.Unreviewed{AgentID: agentID, SequenceNumber: w.written, SourceID: source})
			}
		}
	}
	slices.SortFunc(all, func(a, b record.Unreviewed) int { return cmp.Compare(a.SequenceNumber, b.SequenceNumber) })
	return all
}
