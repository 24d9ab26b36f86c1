package provenance

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

// A Layer mediates agents' calls. It is safe for concurrent use.
type Layer struct {
	config Config
	// folder is held open, so that another cannot be put in its place by renaming one above it.
	folder   *os.Root
	door     doorkeeper
	ledger   *ledger
	verifier *warrant.Verifier // nil if no route verifies
	routes   map[warrant.SourceID]*route
	deciders []decider
	rules    *rulebook
	anchorer *anchorer // nil if the log is not anchored
	mux      *http.ServeMux

	assurance *apae.Engine // nil if no profile is enforced

	// guardsWrites is set if some route has a mitigation. A write is then on disk
	// before it leaves, since a crash must not wipe the mark that it sets.
	guardsWrites bool
	writing      writesOut

	slots      *slots // for calls, and for what else an agent has the layer work on
	guarded    *slots // for the requests that Guard lets through, whose calls take slots too
	calls      callMetrics
	complaints rate.Sometimes // an outage under load must not flood the operator
	sealed     time.Time      // when retention last closed a segment
}

// Open takes the folder's log and rebuilds the layer's memory from it. It fails
// if a route lacks something that its level needs, or at WAL-3 if the log cannot
// be anchored now.
func Open(ctx context.Context, config Config) (*Layer, error) {
	assessment, err := Assess(config)
	if err == nil {
		err = assessment.Err()
	}
	if err != nil {
		return nil, err
	}
	config = config.withDefaults()
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	folder, err := os.OpenRoot(config.Dir)
	if err != nil {
		return nil, err
	}
	l := &Layer{
		config: config, folder: folder, door: doorkeeper{folder: folder, known: map[string]admitted{}}, routes: map[warrant.SourceID]*route{},
		writing: writesOut{count: map[writer]int{}}, slots: newSlots(config.MaxCalls), guarded: newSlots(config.MaxCalls), calls: newCallMetrics(),
		complaints: rate.Sometimes{First: 10, Interval: time.Second}, sealed: config.Trust.Now(),
	}
	if err := l.start(ctx); err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	return l, nil
}

func (l *Layer) start(ctx context.Context) (err error) {
	config := l.config
	l.deciders = []decider{l.applyRules, l.requireSignedQuery, l.requireRecentAnchor, l.classify, refuseWrites}
	l.mux = l.newMux()
	if l.rules, err = newRulebook(config); err != nil {
		return err
	}
	l.rules.warnOfIdleRules(config)
	highest, err := l.addRoutes()
	if err != nil {
		return err
	}
	engine, err := l.newAssurance()
	if err != nil {
		return err
	}
	if l.ledger, err = openLedger(config, l.folder, engine); err != nil {
		return err
	}
	err = engine.Start()
	if err == nil && config.Anchoring != nil {
		l.anchorer, err = newAnchorer(config, l.folder, l.ledger)
	}
	if err == nil && highest == WAL3 {
		if err = l.anchorer.anchor(ctx, true); err != nil {
			err = fmt.Errorf("WAL-3 needs anchoring, which failed: %w", err)
		}
	}
	if err != nil {
		return errors.Join(err, l.ledger.journal.Close())
	}
	return nil
}

func (l *Layer) addRoutes() (highest Level, err error) {
	for _, configured := range l.config.Routes {
		r := &route{Route: configured, level: l.config.levelOf(configured), feeders: feeders(configured.SourceID, l.config.Routes)}
		if r.level >= WAL2 {
			if l.verifier == nil {
				if l.verifier, err = warrant.NewVerifier(l.config.Trust); err != nil {
					return 0, err
				}
			}
			r.certificates = newCertificates(configured, l.config, l.verifier)
		}
		r.link = newLink(r, l.config)
		l.routes[r.SourceID], highest = r, max(highest, r.level)
		l.guardsWrites = l.guardsWrites || r.Mitigation != ""
	}
	return highest, nil
}

// feed returns the client whose revocation feeds the layer follows, or nil.
func (l *Layer) feed() *ocsp.Client {
	if client, ok := l.config.Trust.Status.(*ocsp.Client); ok && l.verifier != nil {
		return client
	}
	return nil
}

// Run follows the revocation feed, anchors the log and applies retention, until
// ctx ends or the log can no longer be written.
func (l *Layer) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()
	if feed := l.feed(); feed != nil {
		background.Go(func() { feed.Follow(ctx) })
	}
	interval := time.Minute
	if l.anchorer != nil {
		interval = l.config.Anchoring.Interval
	}
	for upkeep, health := time.Tick(interval), time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-upkeep:
			if err := l.upkeep(ctx); err != nil && ctx.Err() == nil {
				l.config.Logger.Error("the log's upkeep failed", "error", err)
			}
		case <-health:
			if err := l.ledger.journal.Err(); err != nil {
				return fmt.Errorf("the log cannot be written: %w", err)
			}
			l.sweep()
		}
	}
}

// Close anchors what is new in the log, and gives it up. Call it after Run and all calls have ended.
func (l *Layer) Close() error {
	if l.anchorer != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		if err := l.anchorer.anchor(ctx, false); err != nil {
			l.config.Logger.Warn("the log's last entries will be anchored at the next start", "error", err)
		}
	}
	for _, r := range l.routes {
		r.link.client.CloseIdleConnections()
	}
	return errors.Join(l.ledger.journal.Close(), l.folder.Close())
}

// A Caller reaches a layer as one agent. The layer's refusals are of type *[Refusal].
type Caller interface {
	Catalog(context.Context) (Catalog, error)
	Call(context.Context, Request) (*Delivery, error)
}

// As returns the Caller for a bearer token, which is checked at every call.
func (l *Layer) As(token string) Caller { return bearer{l, token} }

type bearer struct {
	layer *Layer
	token string
}

func (b bearer) Catalog(context.Context) (Catalog, error) {
	agent, err := b.layer.door.admit(b.token, RoleAgent)
	if err != nil {
		return Catalog{}, outward(err)
	}
	catalog := Catalog{AgentID: agent.ID}
	for _, r := range b.layer.config.Routes {
		catalog.Sources = append(catalog.Sources, CatalogEntry{r.SourceID, b.layer.config.levelOf(r), r.MCP})
	}
	return catalog, nil
}

func (b bearer) Call(ctx context.Context, request Request) (*Delivery, error) {
	delivery, err := b.layer.call(ctx, b.token, func() (Request, error) { return request, nil })
	return delivery, outward(err)
}
