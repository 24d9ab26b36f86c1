// Package policy decides tool calls by the rules of a TOML file. The layer and a
// replay run this same code.
package policy

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/warrant-ca/wcad/internal/textfile"
)

const (
	// MaxSize bounds a policy file.
	MaxSize  = 1 << 20
	maxRules = 1000
	// CardPrefix starts the rule id of a call that an agent's card blocked. No policy's rule has it.
	CardPrefix = "card:"
)

// A Verdict says what becomes of a call.
type Verdict string

// The verdicts. Only Allow reaches the source.
const (
	Allow   Verdict = "allow"
	Block   Verdict = "block"
	Phantom Verdict = "phantom" // as Block, but the agent is not told why
)

// A Policy is an ordered list of rules. The nil Policy allows everything.
type Policy struct {
	digest string
	rules  []rule
}

// Parse reads a policy file's exact bytes. A key that it does not know is an
// error, since a mistyped rule would let calls through. For nil it returns nil.
func Parse(file []byte) (*Policy, error) {
	if file == nil {
		return nil, nil
	}
	if len(file) > MaxSize {
		return nil, fmt.Errorf("a policy has at most %d bytes", MaxSize)
	}
	text, err := textfile.ReadAll(bytes.NewReader(file), MaxSize)
	if err != nil {
		return nil, err
	}
	var document document
	switch err := document.decode(text); {
	case err != nil:
		return nil, err
	case document.SchemaVersion != 1:
		return nil, errors.New("a policy starts with schema_version = 1")
	case len(document.Rules) > maxRules:
		return nil, fmt.Errorf("a policy has at most %d rules", maxRules)
	}
	ids := map[string]bool{}
	for i := range document.Rules {
		r := &document.Rules[i]
		if err := r.compile(); err != nil {
			return nil, fmt.Errorf("rule %d: %w", i+1, err)
		}
		if ids[r.ID] {
			return nil, fmt.Errorf("rule %d: the id %.60q is used twice", i+1, r.ID)
		}
		ids[r.ID] = true
	}
	return &Policy{fmt.Sprintf("%x", sha256.Sum256(file)), document.Rules}, nil
}

func (r *rule) compile() (err error) {
	r.Verdict = Verdict(strings.ToLower(string(r.Verdict)))
	switch {
	case r.ID == "" || strings.HasPrefix(r.ID, CardPrefix):
		return fmt.Errorf("it needs an id, which cannot start with %q", CardPrefix)
	case r.Verdict != Allow && r.Verdict != Block && r.Verdict != Phantom:
		return fmt.Errorf("its verdict must be allow, block or phantom, not %.40q", r.Verdict)
	case r.ToolPattern == "":
		return errors.New("it needs a tool_pattern")
	case (r.HistoryPattern == nil) != (r.HistoryMaxCalls == nil):
		return errors.New("history_tool_pattern and history_max_calls go together")
	}
	if r.tool, err = Glob(r.ToolPattern); err == nil && r.HistoryPattern != nil {
		r.history, err = Glob(*r.HistoryPattern)
	}
	return err
}

// Glob compiles a pattern for tools' names. It ignores case; * stops at a dot, and ** does not.
func Glob(pattern string) (*regexp.Regexp, error) {
	switch {
	case pattern == "" || len(pattern) > 256 || strings.TrimSpace(pattern) != pattern:
		return nil, fmt.Errorf("%.60q is not a tool pattern of 1 to 256 bytes with no space around it", pattern)
	case strings.HasPrefix(strings.ToLower(pattern), "urn:wca:source:"):
		return nil, fmt.Errorf("%.60q would match nothing: a tool's name starts with its source's, without urn:wca:source", pattern)
	}
	return regexp.Compile(`(?is)^` + strings.NewReplacer(`\*\*`, `.*`, `\*`, `[^.]*`).Replace(regexp.QuoteMeta(pattern)) + `$`)
}

// Digest returns the SHA-256 of the file in hex, or "" for no policy.
func (p *Policy) Digest() string {
	if p == nil {
		return ""
	}
	return p.digest
}

// Idle lists the rules that plainly match no tool of the sources, given by name, and
// with true for an MCP source. Such a rule is most likely mistyped.
func (p *Policy) Idle(sources map[string]bool) (ids []string) {
	if p == nil {
		return nil
	}
	for _, r := range p.rules {
		fixed, _, wild := strings.Cut(strings.ToLower(r.ToolPattern), "*")
		passesDot := wild && (strings.Contains(r.ToolPattern, ".") || strings.Contains(r.ToolPattern, "**"))
		fits := false
		for name, mcp := range sources {
			if mcp {
				fits = fits || strings.HasPrefix(fixed, name+".") || passesDot && strings.HasPrefix(name, fixed)
			} else {
				fits = fits || r.tool.MatchString(name)
			}
		}
		if !fits {
			ids = append(ids, r.ID)
		}
	}
	return ids
}

// A History counts a run's calls against each rule that has a budget, by the rule's index.
type History map[int]uint64

// Count adds a call that was decided, whatever its verdict.
func (h History) Count(budgets []int) {
	for _, i := range budgets {
		h[i]++
	}
}

// A Decision is a verdict with its grounds.
type Decision struct {
	Verdict      Verdict
	Rule, Reason string // empty if no rule matched
	Budgets      []int  // for History.Count
}

// Explain returns what an agent is told of a call that was stopped. Of a silent one it learns no more.
func Explain(silent bool, rule, reason string) string {
	if silent {
		return "the call was not sent"
	}
	return strings.TrimSuffix(fmt.Sprintf("the rule %s stopped the call: %s", rule, reason), ": ")
}

// Decide returns the verdict of the first rule that matches, or else Allow.
func (p *Policy) Decide(tool string, h History) Decision {
	d := Decision{Verdict: Allow}
	if p == nil {
		return d
	}
	for i, r := range p.rules {
		if r.history != nil && r.history.MatchString(tool) {
			d.Budgets = append(d.Budgets, i)
		}
		if d.Rule == "" && (r.history == nil || h[i] >= *r.HistoryMaxCalls) && r.tool.MatchString(tool) {
			d.Verdict, d.Rule, d.Reason = r.Verdict, r.ID, r.Reason
		}
	}
	return d
}
