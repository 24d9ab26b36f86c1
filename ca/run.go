package ca

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
)

const (
	// pendingLife is how long an enrolment waits for its audits.
	pendingLife = 90 * day
	// intentLife is longer than any issuance takes, on any replica.
	intentLife = 5 * time.Minute
)

// Settle finishes what a crash left undone. Call it once, before serving.
func (c *CA) Settle(ctx context.Context) error {
	age := time.Duration(0)
	if c.store.Shared() {
		age = intentLife // a younger intent may be another replica's, at work
	}
	if err := c.settleIntents(ctx, age); err != nil {
		return err
	}
	// Status must be served even if the HSM is away; Run tries again.
	c.complain("maintenance", new(string), c.maintain(ctx))
	return nil
}

// Run follows other replicas, refreshes CRLs and checkpoints, and logs what is
// about to expire, until ctx ends.
func (c *CA) Run(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { c.every(ctx, pollInterval, "following the database", c.sync) })
	loops.Go(func() { c.every(ctx, min(30*time.Second, c.config.CRLValidity/8), "maintenance", c.maintain) })
	loops.Go(func() { c.every(ctx, 6*time.Hour, "health check", c.logFindings) })
	loops.Wait()
}

func (c *CA) every(ctx context.Context, interval time.Duration, task string, do func(context.Context) error) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for last := ""; ; {
		err := do(ctx)
		if ctx.Err() != nil {
			return
		}
		c.complain(task, &last, err)
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// complain logs a task's failure when it differs from the last, and its recovery.
func (c *CA) complain(task string, last *string, err error) {
	switch {
	case err == nil && *last != "":
		c.log.Info(task + " works again")
		*last = ""
	case err != nil && err.Error() != *last:
		c.log.Error(task+" failed", "error", err)
		*last = err.Error()
	}
}

func (c *CA) maintain(ctx context.Context) error {
	if err := c.follow(ctx); err != nil {
		return err
	}
	errs := errors.Join(c.refreshCRLs(ctx), c.settleIntents(ctx, intentLife), c.issueApproved(ctx), c.expirePending(ctx))
	_, err := c.Log().checkpoint(ctx)
	return errors.Join(errs, err)
}

// issueApproved issues the certificates that an outage or a crash held up.
func (c *CA) issueApproved(ctx context.Context) error {
	approved, err := c.store.Enrolments(ctx, registry.Approved, registry.Enrolment{}, pageSize)
	for _, e := range approved {
		if err := c.issue(ctx, e.ID); err != nil && codeOf(err) == "" {
			return fmt.Errorf("issuing for enrolment %s: %w", e.ID, err)
		}
	}
	return err
}

func (c *CA) expirePending(ctx context.Context) error {
	before := c.now().Add(-pendingLife)
	if stale, err := c.store.StaleEnrolments(ctx, before); err != nil || len(stale) == 0 {
		return err
	}
	return c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		stale, err := tx.StaleEnrolments(ctx, before)
		for i := 0; err == nil && i < len(stale); i++ {
			err = reject(ctx, tx, daemon, stale[i], "it was not approved within 90 days")
		}
		return err
	})
}

func (c *CA) logFindings(ctx context.Context) error {
	for _, finding := range c.Health(ctx) {
		if finding.Level != Fine && ctx.Err() == nil {
			c.log.Warn(finding.Detail, "check", finding.Check, "remedy", finding.Remedy)
		}
	}
	return nil
}
