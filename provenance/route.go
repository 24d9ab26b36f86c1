package provenance

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"sync/atomic"

	"github.com/warrant-ca/wcad/warrant"
)

// A Route leads to one source.
type Route struct {
	SourceID warrant.SourceID
	URL      string
	Level    *Level // if nil, the layer's
	// MCP says that the source is a wrapped MCP server, whose tools the layer offers as its own.
	MCP bool
	// Standing is the warrant, from 0 to 1, of the source's answers in each domain.
	// A domain that it lacks gives 0. If it is empty, any certified domain gives 1.
	Standing map[warrant.Domain]float64

	Mitigation Mitigation
	// Reads declares which queries change nothing: patterns, in which * is any text,
	// for a tool's name or else the query's first line. If it is nil, reads are the
	// tools that the source marks readOnlyHint, or the methods GET and HEAD.
	Reads []string
	// Upstream names the routes whose data feeds this source.
	Upstream []warrant.SourceID
}

// A Mitigation keeps an agent from getting its own words back with a warrant.
type Mitigation string

// The draft's mitigations. Under each, a review releases what was written.
const (
	// ReadOnly refuses writes, and is ZeroWarrant for those that came another way.
	ReadOnly Mitigation = "read-only"
	// ZeroWarrant gives warrant 0 to an agent that wrote to the source, or upstream of it.
	ZeroWarrant Mitigation = "zero-warrant"
	// Reviewed gives warrant 0 to every agent once any has written.
	Reviewed Mitigation = "review"
)

func (r Route) check(levels map[warrant.SourceID]Level) error {
	u, err := url.Parse(r.URL)
	id, idErr := warrant.ParseSourceID(string(r.SourceID))
	switch level := levels[r.SourceID]; {
	case idErr != nil || id != r.SourceID:
		return errors.New("its source is not of the form urn:wca:source:name")
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil:
		return errors.New("its URL must be http://HOST… or https://HOST…, with no password")
	case level < WAL0 || level > WAL3:
		return fmt.Errorf("there is no %s; the levels are 0 to 3", level)
	case !slices.Contains([]Mitigation{"", ReadOnly, ZeroWarrant, Reviewed}, r.Mitigation):
		return fmt.Errorf("%.40q is not a mitigation; use %s, %s or %s", r.Mitigation, ReadOnly, ZeroWarrant, Reviewed)
	case level == WAL0 && r.Mitigation != "":
		return errors.New("WAL-0 passes everything through, so it takes no mitigation")
	}
	for domain, standing := range r.Standing {
		if !(standing >= 0 && standing <= 1) {
			return fmt.Errorf("its standing in %s is not between 0 and 1", domain.Name())
		}
	}
	for _, upstream := range r.Upstream {
		if levels[upstream] == WAL0 {
			return fmt.Errorf("its upstream %s needs a route at WAL-1 or above, or writes to it would not be seen", upstream)
		}
	}
	return nil
}

func (r Route) standingIn(domain warrant.Domain) float64 {
	if len(r.Standing) == 0 {
		return 1
	}
	return r.Standing[domain]
}

// A route is a Route in service.
type route struct {
	Route
	level Level
	// feeders are the source itself and all that lies upstream of it, however far.
	feeders      []warrant.SourceID
	certificates *certificates // nil below WAL-2
	link         *link
	tools        atomic.Pointer[toolHints]
}

func feeders(id warrant.SourceID, routes []Route) []warrant.SourceID {
	found := []warrant.SourceID{id}
	for i := 0; i < len(found); i++ {
		at := slices.IndexFunc(routes, func(r Route) bool { return r.SourceID == found[i] })
		for _, upstream := range routes[at].Upstream {
			if !slices.Contains(found, upstream) {
				found = append(found, upstream)
			}
		}
	}
	return found
}
