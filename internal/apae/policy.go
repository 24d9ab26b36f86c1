package apae

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

// policyFile is the policy as an operator writes it.
type policyFile struct {
	Version int    `json:"version"`
	Domain  string `json:"domain"`
	URL     string `json:"url"`
	Contact string `json:"contact"`

	rulesFile
	Workflows []workflowFile `json:"workflows"`

	Trust           trust.Parameters     `json:"trust"`
	Roles           map[string][]string  `json:"roles"`
	ApprovalTimeout duration             `json:"approval_timeout"`
	Sources         map[string]dataFacts `json:"sources"`

	OperatorKeys   []string `json:"operator_keys"`
	Specifications []string `json:"specifications"`
	Agreements     []string `json:"agreements"`
}

// dataFacts are the provenance claims that only an operator knows of a source.
type dataFacts struct {
	Classification string `json:"data_classification"`
	RetentionDays  int    `json:"retention_days"`
}

type duration time.Duration

func (d *duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	if err != nil || parsed < time.Second {
		return fmt.Errorf("%.40q is not a duration of a second or more, such as 90s or 15m", text)
	}
	*d = duration(parsed)
	return nil
}

// A Policy is checked, and has the documents that it names read and verified.
type Policy struct {
	setup                Setup
	domain, url, contact string

	fallback        *rules
	workflows       []*rules
	trust           trust.Parameters
	roles           map[string][]string
	approvalTimeout time.Duration
	sources         map[warrant.SourceID]dataFacts
	specs           map[string]*behaviour.Spec     // by agent
	partners        map[string]*federation.Partner // by domain
}

// LoadPolicy reads a layer's policy. It contacts no one. If config is nil or turns
// assurance off, the policy enforces nothing.
func LoadPolicy(config *assurance.Config) (*Policy, error) {
	if config == nil {
		return new(Policy), nil
	}
	if config.Profile == assurance.Off {
		return &Policy{setup: Setup{Profile: assurance.Off}}, nil
	}
	file := policyFile{Domain: "localhost", Trust: trust.Defaults(), ApprovalTimeout: duration(15 * time.Minute)}
	if config.PolicyFile == "" {
		return file.compile(config.Profile, "")
	}
	text, err := textfile.Read(config.PolicyFile, 1<<20)
	if err != nil {
		return nil, err
	}
	var p *Policy
	if err = strictjson.Unmarshal(text, &file); err == nil && file.Version != 1 {
		err = errors.New(`it needs "version": 1`)
	}
	if err == nil {
		p, err = file.compile(config.Profile, filepath.Dir(config.PolicyFile))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", config.PolicyFile, err)
	}
	p.setup.Policy = ect.Hash(text)
	return p, nil
}

// Enforces reports whether the layer has a profile.
func (p *Policy) Enforces() bool { return p.setup.enforces() }

func (f *policyFile) compile(profile assurance.Profile, dir string) (_ *Policy, err error) {
	named := f.Constraints.Profile
	if err := profile.UnmarshalText([]byte(cmp.Or(profile, named))); err != nil {
		return nil, fmt.Errorf("assurance needs a profile: %w", err)
	}
	if named != "" && named != profile {
		return nil, fmt.Errorf("it names the profile %s, but the layer is set to %s; name only one", named, profile)
	}
	if err := cmp.Or(federation.CheckDomain(f.Domain), f.Trust.Check()); err != nil {
		return nil, err
	}
	p := &Policy{
		setup: Setup{Profile: profile}, domain: f.Domain, url: f.URL, contact: f.Contact, trust: f.Trust, roles: f.Roles, approvalTimeout: time.Duration(f.ApprovalTimeout),
		sources: map[warrant.SourceID]dataFacts{}, specs: map[string]*behaviour.Spec{}, partners: map[string]*federation.Partner{},
	}
	if p.fallback, err = p.compile(workflowFile{rulesFile: f.rulesFile}, profile); err != nil {
		return nil, err
	}
	for _, w := range f.Workflows {
		if w.Name == "" || len(w.Agents) == 0 || p.workflow(w.Name) != nil {
			return nil, errors.New("each workflow needs a name of its own, and agents")
		}
		r, err := p.compile(w, cmp.Or(w.Constraints.Profile, profile))
		if err != nil {
			return nil, fmt.Errorf("the workflow %s: %w", w.Name, err)
		}
		p.workflows = append(p.workflows, r)
	}
	for name, facts := range f.Sources {
		id, err := warrant.ParseSourceID(name)
		if err != nil || len(facts.Classification) > 100 || facts.RetentionDays < 0 {
			return nil, fmt.Errorf("sources: %.80q must be a source's URN, with a short data_classification and retention_days of 0 or more", name)
		}
		p.sources[id] = facts
	}
	return p, p.readDocuments(f, dir)
}

func (p *Policy) readDocuments(f *policyFile, dir string) error {
	for _, paths := range [][]string{f.OperatorKeys, f.Specifications, f.Agreements} {
		for i, path := range paths {
			if !filepath.IsAbs(path) {
				paths[i] = filepath.Join(dir, path)
			}
		}
	}
	operators, err := jws.ReadKeys(f.OperatorKeys...)
	if err != nil {
		return err
	}
	return cmp.Or(
		eachDocument(f.Specifications, func(d *jws.Document) error {
			spec, err := behaviour.ParseSpec(d)
			switch {
			case err != nil:
				return err
			case !d.SignedBy(operators...):
				return errors.New("none of operator_keys has signed it as it now is; see wcad assurance sign")
			case p.specs[spec.Agent] != nil:
				return fmt.Errorf("%s has a specification already", spec.Agent)
			}
			p.specs[spec.Agent] = spec
			return nil
		}),
		eachDocument(f.Agreements, func(d *jws.Document) error {
			partner, err := federation.Join(d, p.domain, operators)
			switch {
			case err != nil:
				return err
			case p.partners[partner.Domain] != nil:
				return fmt.Errorf("there is an agreement with %s already", partner.Domain)
			}
			p.partners[partner.Domain] = partner
			i := slices.IndexFunc(partner.Agreement.Parties, func(party federation.Party) bool { return party.Domain == p.domain })
			p.url = cmp.Or(p.url, partner.Agreement.Parties[i].URL)
			return nil
		}))
}

func eachDocument(paths []string, use func(*jws.Document) error) error {
	for _, path := range paths {
		text, err := textfile.Read(path, behaviour.MaxSpecSize)
		if err != nil {
			return err
		}
		d, err := jws.ParseDocument(text)
		if err == nil {
			err = use(d)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}

func (p *Policy) workflow(name string) *rules {
	if i := slices.IndexFunc(p.workflows, func(r *rules) bool { return r.name == name }); i >= 0 {
		return p.workflows[i]
	}
	return nil
}

// workflowsOf returns the workflows that list an agent, or else the layer's own
// rules. An agent cannot choose any other, so it cannot choose a weaker profile.
func (p *Policy) workflowsOf(agentID string) (open []*rules) {
	for _, r := range p.workflows {
		if matches(r.agents, agentID) {
			open = append(open, r)
		}
	}
	if open == nil {
		return []*rules{p.fallback}
	}
	return open
}

// Regulated reports whether some workflow has that profile.
func (p *Policy) Regulated() bool { return slices.ContainsFunc(p.all(), (*rules).regulated) }

func (p *Policy) all() []*rules { return append([]*rules{p.fallback}, p.workflows...) }

// memory is how far back decisions look at entries that no snapshot replaces.
func (p *Policy) memory() time.Duration {
	longest := ect.MaxAge + ect.Skew
	for _, r := range p.all() {
		longest = max(longest, r.checkpointWindow)
		if r.verification != off {
			longest = max(longest, r.window)
		}
	}
	return longest
}

// Needs says what the policy lacks for the layer's agents, reviewers, sources and retention.
func (p *Policy) Needs(agents, reviewers []string, sources []warrant.SourceID, retention time.Duration) (needs []string) {
	if retention != 0 && retention < p.memory() {
		needs = append(needs, fmt.Sprintf("a retention of at least %s, or a restart would forget tokens and violations that still count", p.memory()))
	}
	if !p.Regulated() {
		return needs
	}
	for _, agent := range agents {
		if p.specs[agent] == nil && slices.ContainsFunc(p.workflowsOf(agent), (*rules).regulated) {
			needs = append(needs, "continuous verification: a signed behaviour specification for "+agent)
		}
	}
	if len(reviewers) == 0 {
		needs = append(needs, "approval gates: a reviewer")
	}
	for _, source := range sources {
		if p.sources[source].Classification == "" {
			needs = append(needs, fmt.Sprintf("provenance claims: a data_classification for %s in the policy's sources", source))
		}
	}
	return needs
}
