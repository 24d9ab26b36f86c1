package provenance

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// An anchorer registers the log's head with a SCITT service. One goroutine uses it at a time.
type anchorer struct {
	config Config
	folder *os.Root
	ledger *ledger
	key    warrant.PublicKey

	client       *scitt.Client // made when the service's key is known
	certificates [][]byte
	failingSince atomic.Pointer[time.Time]
	failures     atomic.Uint64
}

func newAnchorer(config Config, folder *os.Root, ledger *ledger) (*anchorer, error) {
	key, err := warrant.NewPublicKey(config.Anchoring.Key.Public())
	if err == nil {
		_, err = scitt.NewClient(config.Anchoring.URL, scitt.ClientOptions{})
	}
	if err != nil {
		return nil, fmt.Errorf("anchoring: %w", err)
	}
	return &anchorer{config: config, folder: folder, ledger: ledger, key: key}, nil
}

// anchor covers all that is in the log, unless there is no news and always is not set.
func (a *anchorer) anchor(ctx context.Context, always bool) error {
	err := a.catchUp(ctx, always)
	if now := a.config.Trust.Now(); err != nil {
		a.failingSince.CompareAndSwap(nil, &now)
		a.failures.Add(1)
	} else {
		a.failingSince.Store(nil)
	}
	return err
}

// catchUp first settles a checkpoint that is left over, so that an outage adds
// one entry to the log and not one for each attempt.
func (a *anchorer) catchUp(ctx context.Context, always bool) error {
	var checkpoint record.Head
	var anchoredTo, lastNews uint64
	a.ledger.view(func(s *state) { checkpoint, anchoredTo, lastNews = s.checkpoint, s.anchoredTo, s.lastNews })
	if checkpoint.SequenceNumber > anchoredTo {
		if err := a.register(ctx, checkpoint); err != nil {
			return err
		}
		always = false
	}
	if lastNews <= checkpoint.SequenceNumber && !always {
		return nil
	}
	e := &entry{context: record.Context{Event: record.Checkpoint}}
	if err := a.ledger.commit(e, nil); err != nil {
		return err
	}
	return a.register(ctx, record.HeadOf(&e.LogEntry))
}

func (a *anchorer) register(ctx context.Context, head record.Head) error {
	if err := a.connect(ctx); err != nil {
		return err
	}
	payload, err := json.Marshal(head)
	if err != nil {
		return err
	}
	claims := scitt.Claims{Issuer: a.config.Anchoring.Issuer, Subject: "attestation-log", ContentType: record.HeadType}
	statement, err := scitt.Sign(a.config.Anchoring.Key, claims, payload)
	if err != nil {
		return err
	}
	proof, err := a.client.Register(ctx, statement)
	if err != nil {
		a.client = nil // the service may have a new key
		return err
	}
	if statement, err = statement.Attach(proof.Receipt); err != nil {
		return err
	}
	anchor := &record.Anchor{Key: a.key, LogCertificates: a.certificates, Statement: statement.Bytes()}
	if err := a.ledger.commit(&entry{context: record.Context{Event: record.Anchored, Anchor: anchor}}, nil); err != nil {
		return err
	}
	return durable.ReplaceIn(a.folder, headFile, statement.Bytes(), 0o600)
}

// connect settles which keys may sign receipts. It never takes the service's own word.
func (a *anchorer) connect(ctx context.Context) (err error) {
	if a.client != nil {
		return nil
	}
	keys := a.config.Anchoring.LogKeys
	if keys == nil {
		if keys, err = a.certifiedKeys(ctx); err != nil {
			return fmt.Errorf("the SCITT service's key is not pinned, nor shown to be certified: %w", err)
		}
	}
	a.client, err = scitt.NewClient(a.config.Anchoring.URL, scitt.ClientOptions{LogKeys: keys})
	return err
}

func (a *anchorer) certifiedKeys(ctx context.Context) ([]crypto.PublicKey, error) {
	var document translog.KeyDocument
	request := fetch.Request{URL: strings.TrimSuffix(a.config.Anchoring.URL, "/") + "/log/key", Limit: 64 << 10}
	body, err := request.Do(ctx, fetch.Client(nil))
	if err == nil {
		err = json.Unmarshal(body, &document)
	}
	if err != nil {
		return nil, err
	}
	a.certificates = document.Certificates
	keys := record.Anchor{LogCertificates: a.certificates}.LogKeys(a.config.Trust.Roots)
	if keys == nil {
		return nil, errors.New("no trusted root signed it")
	}
	return keys, nil
}

// lag is the age of the oldest entry that awaits an anchor.
func (a *anchorer) lag() time.Duration {
	var since time.Time
	if a.ledger.view(func(s *state) { since = s.unanchoredSince }); since.IsZero() {
		return 0
	}
	return max(a.config.Trust.Now().Sub(since), 0)
}

func (a *anchorer) overdue() bool {
	since := a.failingSince.Load()
	return since != nil && a.config.Trust.Now().Sub(*since) > a.config.Anchoring.Patience
}

func (l *Layer) requireRecentAnchor(_ context.Context, c *call) error {
	if c.route.level == WAL3 && l.anchorer.overdue() {
		return refuse(AnchorOverdue, nil)
	}
	return nil
}
