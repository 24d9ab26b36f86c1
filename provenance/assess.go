package provenance

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/warrant"
)

// An Assessment says how far a set-up goes. It cannot see whether agents have a
// way around the layer, which WAL-3 also forbids.
type Assessment struct {
	// Configured is the layer's level, and Reaches the highest that all its routes could run at.
	Configured Level             `json:"configured"`
	Reaches    Level             `json:"reaches"`
	NextNeeds  []string          `json:"next_needs"`
	Routes     []RouteAssessment `json:"routes"`
	// AssuranceNeeds is what the assurance profiles in use lack.
	AssuranceNeeds []string `json:"assurance_needs,omitempty"`
}

// A RouteAssessment is an Assessment of one route.
type RouteAssessment struct {
	SourceID   warrant.SourceID `json:"source_id"`
	Configured Level            `json:"configured"`
	Reaches    Level            `json:"reaches"`
	NextNeeds  []string         `json:"next_needs"`
}

// Assess judges a configuration and the agents in its folder. It contacts no one.
func Assess(config Config) (Assessment, error) {
	config = config.withDefaults()
	if err := config.check(); err != nil {
		return Assessment{}, err
	}
	if _, err := newRulebook(config); err != nil {
		return Assessment{}, err
	}
	agents, err := Principals(config.Dir)
	if err != nil {
		return Assessment{}, err
	}
	all := Assessment{Configured: config.Level, Reaches: WAL3, NextNeeds: []string{}}
	for _, r := range config.Routes {
		one := RouteAssessment{r.SourceID, config.levelOf(r), WAL1, config.needsOfWAL2()}
		if len(one.NextNeeds) == 0 {
			one.Reaches, one.NextNeeds = WAL2, config.needsOfWAL3(r, agents)
		}
		if len(one.NextNeeds) == 0 {
			one.Reaches, one.NextNeeds = WAL3, []string{}
		}
		all.Routes, all.Reaches = append(all.Routes, one), min(all.Reaches, one.Reaches)
	}
	for _, one := range all.Routes {
		for _, need := range one.NextNeeds {
			if one.Reaches == all.Reaches && !slices.Contains(all.NextNeeds, need) {
				all.NextNeeds = append(all.NextNeeds, need)
			}
		}
	}
	all.AssuranceNeeds, err = config.needsOfAssurance(agents)
	return all, err
}

func (c Config) needsOfWAL2() (needs []string) {
	if len(c.Trust.Roots) == 0 {
		needs = append(needs, "a root to trust")
	}
	if c.Registry == nil || c.Trust.Status == nil {
		needs = append(needs, "a CA's public address, for its registry and for revocation")
	}
	return needs
}

func (c Config) needsOfWAL3(r Route, agents []Principal) (needs []string) {
	for _, a := range agents {
		if a.Role == RoleAgent && a.Key.IsZero() {
			needs = append(needs, fmt.Sprintf("signed queries: a public key for the agent %s", a.ID))
		}
	}
	if c.ClientCertificate == nil {
		needs = append(needs, "mTLS: a client certificate for the layer")
	}
	if u, err := url.Parse(r.URL); err != nil || u.Scheme != "https" {
		needs = append(needs, fmt.Sprintf("mTLS: an https URL for %s", r.SourceID))
	}
	if c.Anchoring == nil {
		needs = append(needs, "anchoring: a SCITT service for the log's heads")
	}
	if r.Mitigation == "" {
		needs = append(needs, fmt.Sprintf("non-interference: a mitigation for %s", r.SourceID))
	}
	for _, other := range c.Routes {
		if c.levelOf(other) == WAL0 {
			needs = append(needs, fmt.Sprintf("a log of every call: WAL-1 or above for %s", other.SourceID))
		}
	}
	return needs
}

// Err says why the layer will not start at the levels configured, or is nil.
func (a Assessment) Err() error {
	var unmet []string
	for _, r := range a.Routes {
		if r.Reaches < r.Configured {
			unmet = append(unmet, fmt.Sprintf("the route to %s is set to %s, but reaches %s. %s needs:\n  %s",
				r.SourceID, r.Configured, r.Reaches, r.Reaches+1, strings.Join(r.NextNeeds, "\n  ")))
		} else if a.Configured == WAL3 && r.Configured == WAL0 {
			unmet = append(unmet, fmt.Sprintf("a WAL-3 layer logs every call, so the route to %s cannot be WAL-0", r.SourceID))
		}
	}
	if a.AssuranceNeeds != nil {
		unmet = append(unmet, "assurance needs:\n  "+strings.Join(a.AssuranceNeeds, "\n  "))
	}
	if unmet == nil {
		return nil
	}
	return errors.New(strings.Join(unmet, "\n"))
}
