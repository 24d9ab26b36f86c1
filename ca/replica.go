package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
)

const (
	// pollInterval is how often a replica looks for the others' writes.
	pollInterval = 200 * time.Millisecond
	// lease is how long after a look cached status may still be served. It bounds
	// how late another replica's revocation can show here.
	lease = 500 * time.Millisecond
	// pollTimeout is how long a replica waits for the database before it counts as cut off.
	pollTimeout = 3 * time.Second
)

// ErrRolledBack reports that the database lacks entries that the log once had.
// It would call revoked certificates good, so the CA signs nothing.
var ErrRolledBack = errors.New("the database is older than the log")

// A replica is what one process knows of the shared database.
type replica struct {
	following, mirroring turn

	look    atomic.Pointer[look]
	head    atomic.Pointer[store.Head]    // as of the last look that succeeded
	revoked atomic.Pointer[chan struct{}] // closed and replaced at each revocation
	halted  atomic.Pointer[error]

	appendTo func(*translog.Mirror, [][]byte, tlog.Tree) error // Mirror.Append, but for injected faults
}

// A look is one reading of the database's head.
type look struct {
	began time.Time // by the monotonic clock, not Config.Now
	err   error
}

func newReplica() replica {
	return replica{following: make(turn, 1), mirroring: make(turn, 1), appendTo: (*translog.Mirror).Append}
}

// A turn is a lock that a caller can give up waiting for.
type turn chan struct{}

func (t turn) take(ctx context.Context, f func() error) error {
	select {
	case t <- struct{}{}:
		defer func() { <-t }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// update makes a change. It returns nil only once the change is committed, is
// in the mirror, and shows in this replica's answers.
func (c *CA) update(ctx context.Context, change func(context.Context, *store.Tx) error) error {
	var written *store.Tx
	err := c.write(ctx, func(ctx context.Context, tx *store.Tx) error {
		written = tx
		return change(ctx, tx)
	})
	if codeOf(err) != "" {
		return err
	}
	// Even after a failure: the commit may have happened all the same.
	if err = cmp.Or(err, c.sync(context.WithoutCancel(ctx))); err != nil {
		return err
	}
	// A database that failed over just then may have lost the commit.
	return c.checkHistory(ctx, c.store.Reader, c.replica.head.Load().Log, written.End().Log)
}

// write commits a change, unless the database has been rolled back. Alone, it
// serves for changes that add nothing to the log.
func (c *CA) write(ctx context.Context, change func(context.Context, *store.Tx) error) error {
	return c.commit(ctx, c.now(), func(ctx context.Context, tx *store.Tx) error {
		if err := c.checkHistory(ctx, tx.Reader, tx.Start().Log, c.replica.head.Load().Log); err != nil {
			return err
		}
		return change(ctx, tx)
	})
}

func (c *CA) sync(ctx context.Context) error {
	if err := c.follow(ctx); err != nil {
		return err
	}
	return c.mirrorLog(ctx)
}

// current returns nil if this replica has heard from the database within its lease.
func (c *CA) current(ctx context.Context) error {
	r := &c.replica
	if last := r.look.Load(); last.err == nil && time.Since(last.began) < lease && r.halted.Load() == nil {
		return nil
	}
	return c.follow(ctx)
}

// follow takes in all that was committed before the call. Those who call it
// together share one look.
func (c *CA) follow(ctx context.Context) error {
	r, asked := &c.replica, time.Now()
	return r.following.take(ctx, func() error {
		if last := r.look.Load(); last != nil && last.began.After(asked) {
			return last.err
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pollTimeout)
		defer cancel()
		this := &look{began: time.Now()}
		this.err = c.followHead(ctx)
		r.look.Store(this)
		return this.err
	})
}

func (c *CA) followHead(ctx context.Context) error {
	history, err := c.history()
	if err != nil {
		return err
	}
	head, err := c.store.Head(ctx)
	if err == nil {
		err = c.checkHistory(ctx, c.store.Reader, head.Log, history...)
	}
	if err == nil {
		err = c.followHierarchy(ctx, head.HierarchyVersion)
	}
	if err == nil {
		err = c.followRevocations(ctx, head)
	}
	return err
}

func (c *CA) followHierarchy(ctx context.Context, version int64) error {
	if h := c.hierarchy.Load(); h != nil && h.version == version {
		return nil
	}
	h, err := c.loadHierarchy(ctx, version)
	if err == nil {
		err = c.responder.SetIssuers(h.ocspIssuers())
	}
	if err == nil {
		c.hierarchy.Store(h)
	}
	return err
}

func (c *CA) followRevocations(ctx context.Context, head store.Head) error {
	before := c.replica.head.Load()
	seen := head.Revocations // at the first look, nothing is cached yet
	if before != nil {
		seen = before.Revocations
	}
	news := before == nil || seen < head.Revocations
	for seen < head.Revocations {
		revocations, err := c.store.RevocationsAfter(ctx, seen, 1000)
		if err != nil {
			return err
		}
		if len(revocations) == 0 {
			return fmt.Errorf("revocation %d is missing from the database", seen+1)
		}
		for _, revocation := range revocations {
			c.responder.Forget(revocation.Serial)
			seen = revocation.Number
		}
	}
	c.replica.head.Store(&head)
	if news {
		if waiting := c.replica.revoked.Swap(new(make(chan struct{}))); waiting != nil {
			close(*waiting)
		}
	}
	return nil
}

// history returns the trees that the log is known to have had. After the first
// look the last head stands for them all, as it extends every one.
func (c *CA) history() ([]tlog.Tree, error) {
	if head := c.replica.head.Load(); head != nil {
		return []tlog.Tree{head.Log}, nil
	}
	if c.mirror == nil {
		return translog.ReadMirrorHistory(c.config.MirrorDir)
	}
	return c.mirror.History(), nil
}

// checkHistory halts the CA for good unless the log extends its history, which
// must have been taken before the log was read.
func (c *CA) checkHistory(ctx context.Context, r store.Reader, log tlog.Tree, history ...tlog.Tree) error {
	if halted := c.replica.halted.Load(); halted != nil {
		return *halted
	}
	err := checkExtends(ctx, r, log, history...)
	if errors.Is(err, ErrRolledBack) {
		err = fmt.Errorf("%w; nothing is signed until wcad recover brings back what is missing", err)
		c.replica.halted.Store(&err)
	}
	return err
}

func checkExtends(ctx context.Context, r store.Reader, log tlog.Tree, earlier ...tlog.Tree) (err error) {
	for _, tree := range earlier {
		prefix := log
		switch {
		case tree.N == 0:
			continue
		case tree.N > log.N:
			return fmt.Errorf("%w: it has %d entries, and the log has had %d", ErrRolledBack, log.N, tree.N)
		case tree.N < log.N:
			if prefix, err = r.Tree(ctx, tree.N); err != nil {
				return err
			}
		}
		if prefix != tree {
			return fmt.Errorf("%w, or is another CA's: its first %d entries are not the log's", ErrRolledBack, tree.N)
		}
	}
	return nil
}

// mirrorLog copies the log to the mirror, as far as follow has seen it.
func (c *CA) mirrorLog(ctx context.Context) error {
	if c.mirror == nil {
		return nil
	}
	return c.replica.mirroring.take(ctx, func() error {
		log := c.replica.head.Load().Log
		for from := c.mirror.Tree().N; from < log.N; from = c.mirror.Tree().N {
			if err := c.mirrorBatch(ctx, from, log); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c *CA) mirrorBatch(ctx context.Context, from int64, upTo tlog.Tree) (err error) {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	if most := from + 4*translog.TileWidth; most < upTo.N {
		if upTo, err = c.store.Tree(ctx, most); err != nil {
			return err
		}
	}
	leaves, err := c.store.Leaves(ctx, from, upTo.N)
	if err != nil {
		return err
	}
	return c.replica.appendTo(c.mirror, leaves, upTo)
}
