package ca

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
)

// A Recovery says what [Recover] brought back.
type Recovery struct {
	Entries      int `json:"entries"`
	Certificates int `json:"certificates"`
	Revocations  int `json:"revocations"`
	Transcripts  int `json:"transcripts"` // to be imported again
	// LostActs counts the events missing from the audit trail, which only the
	// database held. One may have dismissed an operator, so if there are any, all are.
	// Likewise all ACME accounts are closed.
	LostActs int64 `json:"lost_acts"`
}

// Recover brings a restored database up to date with the log. It replays the
// missing entries byte for byte, so the log does not fork, and with them every
// certificate and revocation. They come from the CA's own mirror or, if from is
// set, from that one: another replica's, or a monitor's.
//
// It changes nothing unless the result extends all that the CA's mirror knows.
func Recover(ctx context.Context, config Config, from string) (recovery Recovery, err error) {
	if config, err = config.withDefaults(); err != nil {
		return recovery, err
	}
	if err := replay(ctx, config, from, &recovery); err != nil {
		return Recovery{}, err
	}
	c, err := Open(ctx, config)
	if err != nil {
		return recovery, err
	}
	defer c.Close()
	for _, w := range c.hierarchy.Load().wcas {
		if err := c.adopt(ctx, recovering, wcaKey(w.JSON.ID), w.JSON.PublicKey); err != nil {
			return recovery, err
		}
	}
	return recovery, nil
}

const recovering = "(recovery)"

func replay(ctx context.Context, config Config, from string, recovery *Recovery) error {
	mirror, err := translog.OpenMirror(config.MirrorDir)
	if err != nil {
		return fmt.Errorf("%w; stop the daemon first", err)
	}
	defer mirror.Close()
	s, err := store.Open(ctx, config.location())
	if err != nil {
		return err
	}
	defer s.Close()
	// The CA's own mirror is trusted as far as it goes. Another is trusted only as
	// far as the log's key has signed for it.
	vouched := mirror.Checkpoint()
	if from == "" {
		from = config.MirrorDir
	} else if signed, err := translog.ReadMirrorCheckpoint(from); err != nil {
		return err
	} else if signed.Tree.N > vouched.Tree.N {
		if vouched, err = openCheckpoint(ctx, s, signed.Note); err != nil {
			return err
		}
	}
	end := max(mirror.Tree().N, vouched.Tree.N)

	return s.UpdateAtLength(ctx, config.Now(), func(ctx context.Context, tx *store.Tx) error {
		start, index := tx.Start(), int64(0)
		lastAct := start.Audit.Sequence
		err := translog.ReadMirror(from, func(data []byte) error {
			if index++; index <= start.Log.N {
				return nil
			} else if index > end { // to leave them out could undo a revocation
				return refuse(Conflict, "%s has entries after %d that no checkpoint covers; if it is a replica's mirror, run wcad recover on that replica", from, end)
			}
			leaf, err := translog.ParseLeaf(data)
			if err != nil {
				return err
			}
			if recovery.count(leaf); leaf.AuditHead != nil {
				lastAct = leaf.AuditHead.Sequence
			}
			return tx.Replay(ctx, bytes.Clone(data))
		})
		if errors.Is(err, os.ErrNotExist) {
			return refuse(NotFound, "%s is not a log mirror", from)
		} else if err != nil {
			return err
		}
		log, err := tx.Tree(ctx, start.Log.N+int64(recovery.Entries))
		if err == nil {
			err = checkExtends(ctx, tx.Reader, log, append(mirror.History(), vouched.Tree)...)
		}
		if errors.Is(err, ErrRolledBack) {
			return fmt.Errorf("even with the entries in %s, %w; give a fuller mirror with --from", from, err)
		}
		if err == nil { // lists with higher numbers may have been served since
			err = tx.DiscardCRLs(ctx)
		}
		if recovery.LostActs = lastAct - start.Audit.Sequence; err != nil || recovery.LostActs == 0 {
			return err
		}
		lost := fmt.Sprintf("%d-%d", start.Audit.Sequence+1, lastAct)
		if err := tx.Record(ctx, recovering, registry.ActionRecover, lost, "these events were lost with the database"); err != nil {
			return err
		}
		if err := tx.CloseAllACMEAccounts(ctx); err != nil {
			return err
		}
		_, err = dismiss(ctx, tx, recovering, func(registry.Operator) bool { return true })
		return err
	})
}

func (r *Recovery) count(leaf translog.Leaf) {
	r.Entries++
	switch {
	case leaf.Source != nil || leaf.WCA != nil || leaf.Agent != nil || leaf.TLS != nil:
		r.Certificates++
	case leaf.Revocation != nil:
		r.Revocations++
	case leaf.Transcript != nil:
		r.Transcripts++
	}
}
