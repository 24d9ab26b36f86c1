package keystore

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A vaultClient is a connection to Vault or OpenBao that stays logged in.
type vaultClient struct {
	opts  Options
	conn  vaultConn
	lease atomic.Pointer[lease]

	// refreshing is a lock, held while one caller refreshes the lease for all.
	// It guards the next two fields.
	refreshing chan struct{}
	login      *vaultLogin
	retry      backoff

	stopRenewing context.CancelFunc
	open         sync.RWMutex // held for reading by each call
	closed       bool
}

func dialVault(ctx context.Context, u URI, opts Options) (*vaultClient, error) {
	conn, err := newVaultConn(u, opts)
	if err != nil {
		return nil, err
	}
	login := newVaultLogin(u, conn)
	l, err := login.logIn(ctx)
	if err != nil {
		conn.close()
		return nil, err
	}
	c := &vaultClient{opts: opts, conn: conn, login: login, refreshing: make(chan struct{}, 1)}
	c.lease.Store(l)
	ctx, c.stopRenewing = context.WithCancel(context.WithoutCancel(ctx))
	go c.keepRenewing(ctx)
	return c, nil
}

// keepRenewing keeps the token alive while nothing is being signed.
func (c *vaultClient) keepRenewing(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			_ = c.whileOpen(func() error { // refresh logs its failures
				_, err := c.current(ctx)
				return err
			})
		}
	}
}

func (c *vaultClient) whileOpen(f func() error) error {
	c.open.RLock()
	defer c.open.RUnlock()
	if c.closed {
		return errClosed
	}
	return f()
}

// current returns a valid lease, extending it if half its time has gone.
func (c *vaultClient) current(ctx context.Context) (*lease, error) {
	l, now := c.lease.Load(), c.opts.Now()
	if l.fresh(now) || l.valid(now) && len(c.refreshing) > 0 {
		return l, nil
	}
	err := c.refresh(ctx, l, c.login.extend)
	if l = c.lease.Load(); err != nil && !l.valid(c.opts.Now()) {
		return nil, err
	}
	return l, nil
}

// refresh replaces old with what get returns, unless another caller has
// replaced it or a failed attempt was too recent.
func (c *vaultClient) refresh(ctx context.Context, old *lease, get func(context.Context, *lease) (*lease, error)) error {
	wait, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	select {
	case c.refreshing <- struct{}{}:
		defer func() { <-c.refreshing }()
	case <-wait.Done():
		return unavailable(fmt.Errorf("waiting to log in to Vault: %w", wait.Err()))
	}
	if c.lease.Load() != old || !c.retry.due(c.opts.Now()) {
		return c.retry.err
	}
	// The attempt serves every caller, so this one's context must not end it.
	l, err := get(context.WithoutCancel(ctx), old)
	if l != nil {
		c.lease.Store(l)
	}
	if err != nil {
		// Even refused credentials are an outage by now: an operator can replace them.
		if err = unavailable(err); c.retry.err == nil || c.retry.err.Error() != err.Error() {
			c.opts.Logger.Error("cannot renew the login to Vault", "error", err)
		}
	}
	c.retry.record(c.opts.Now(), err)
	return err
}

// replaceIfRevoked logs in again if Vault no longer knows old's token.
func (c *vaultClient) replaceIfRevoked(ctx context.Context, old *lease) (*lease, error) {
	if _, err := c.login.lookUp(ctx, old.token); !isForbidden(err) {
		return nil, err
	}
	return c.login.logIn(ctx)
}

// call is send with a valid token. Vault says 403 both for a token that has
// gone and for one whose policy falls short; only the first is worth a login.
func (c *vaultClient) call(ctx context.Context, r vaultRequest, out any) error {
	return c.whileOpen(func() error {
		l, err := c.current(ctx)
		if err != nil {
			return err
		}
		if err = c.conn.send(ctx, l.token, r, out); !isForbidden(err) {
			return err
		}
		if err := c.refresh(ctx, l, c.replaceIfRevoked); err != nil {
			return err
		}
		if token := c.lease.Load().token; token != l.token {
			err = c.conn.send(ctx, token, r, out)
		}
		if isForbidden(err) {
			return fmt.Errorf("%w; check that the path exists and that the token's policy allows it", err)
		}
		return err
	})
}

// A vaultMount is a secrets engine.
type vaultMount struct {
	Path    string `json:"path"` // ends in a slash
	Type    string `json:"type"`
	Options struct {
		Version string `json:"version"`
	} `json:"options"`
}

// mountOf returns the engine that holds path, and the rest of path. It asks as
// the vault command does, which any token with some access to the engine may.
func (c *vaultClient) mountOf(ctx context.Context, path string) (vaultMount, string, error) {
	var answer struct {
		Data vaultMount `json:"data"`
	}
	if err := c.call(ctx, vaultRequest{path: "sys/internal/ui/mounts/" + path}, &answer); err != nil {
		return vaultMount{}, "", err
	}
	rest, ok := strings.CutPrefix(path+"/", answer.Data.Path)
	if !ok {
		return vaultMount{}, "", fmt.Errorf("%s does not begin with its mount %s; give a namespace with namespace=, not in the path", path, answer.Data.Path)
	}
	return answer.Data, strings.TrimSuffix(rest, "/"), nil
}

func (c *vaultClient) Close() error {
	c.stopRenewing()
	c.open.Lock()
	defer c.open.Unlock()
	if !c.closed {
		c.closed = true
		c.login.logOut(c.lease.Load())
		c.conn.close()
	}
	return nil
}
