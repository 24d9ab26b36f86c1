package keystore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/vault/api"

	"github.com/warrant-ca/wcad/internal/textfile"
)

// lockoutReset is just over the time after which Vault, by default, forgets a
// failed login. Five within it lock the role out for every client.
const lockoutReset = 16 * time.Minute

// A lease is a Vault token and how long it lasts. It is never changed.
type lease struct {
	token     string
	renewable bool
	period    time.Duration // how long it was first given
	renewAt   time.Time     // zero, like expires, if it lasts for ever
	expires   time.Time
}

func newLease(token string, renewable bool, now time.Time, seconds int) *lease {
	l := &lease{token: token, renewable: renewable, period: time.Duration(seconds) * time.Second}
	if seconds > 0 {
		l.renewAt, l.expires = now.Add(l.period/2), now.Add(l.period)
	}
	return l
}

func (l *lease) fresh(now time.Time) bool { return l.expires.IsZero() || now.Before(l.renewAt) }
func (l *lease) valid(now time.Time) bool { return l.expires.IsZero() || now.Before(l.expires) }

// A vaultLogin gets and renews leases, for one caller at a time. It reads its
// credentials anew for each login, so that their files can be replaced.
type vaultLogin struct {
	uri     URI
	conn    vaultConn
	appRole bool

	refused     [sha256.Size]byte // the AppRole credentials last refused
	refusedAt   time.Time
	refusedWith error
}

// newVaultLogin prefers the URI's credentials to the environment's, and there a token to an AppRole.
func newVaultLogin(u URI, conn vaultConn) *vaultLogin {
	hasToken := u.attrs["token-file"] != "" || conn.opts.vaultEnv("TOKEN") != ""
	return &vaultLogin{uri: u, conn: conn, appRole: u.namesAppRole() || !hasToken && conn.opts.vaultEnv("ROLE_ID") != ""}
}

// credential reads the file that the URI names with attr, or else the variable.
func (v *vaultLogin) credential(attr, variable string) (string, error) {
	value := v.conn.opts.vaultEnv(variable)
	if path := v.uri.attrs[attr]; path != "" {
		var err error
		if value, err = textfile.ReadSecret(path); err != nil {
			return "", fmt.Errorf("reading %s: %w", attr, err)
		}
	}
	switch value = strings.TrimSpace(value); {
	case value == "":
		return "", fmt.Errorf("no credentials for Vault; set VAULT_%s, or add %s=FILE to the URI", variable, attr)
	case strings.ContainsFunc(value, func(c rune) bool { return c < ' ' || c > '~' }):
		return "", fmt.Errorf("%s or VAULT_%s holds a character that is not printable ASCII; copy it again", attr, variable)
	}
	return value, nil
}

func (v *vaultLogin) logIn(ctx context.Context) (*lease, error) {
	if v.appRole {
		return v.logInAsRole(ctx)
	}
	token, err := v.credential("token-file", "TOKEN")
	if err != nil {
		return nil, err
	}
	l, err := v.lookUp(ctx, token)
	if isForbidden(err) {
		return nil, errors.New("the token was refused by Vault; it has expired, belongs to another namespace or lacks the default policy, so supply another")
	}
	return l, err
}

const lookupSelf = "auth/token/lookup-self"

func (v *vaultLogin) lookUp(ctx context.Context, token string) (*lease, error) {
	var answer struct {
		Data struct {
			TTL       int  `json:"ttl"`
			Renewable bool `json:"renewable"`
		} `json:"data"`
	}
	now := v.conn.opts.Now()
	if err := v.conn.send(ctx, token, vaultRequest{path: lookupSelf}, &answer); err != nil {
		return nil, err
	}
	return newLease(token, answer.Data.Renewable, now, answer.Data.TTL), nil
}

func (v *vaultLogin) logInAsRole(ctx context.Context) (*lease, error) {
	var role struct {
		ID     string `json:"role_id"`
		Secret string `json:"secret_id"`
	}
	var err error
	if role.ID = v.uri.attrs["role-id"]; role.ID == "" {
		if role.ID, err = v.credential("role-id-file", "ROLE_ID"); err != nil {
			return nil, err
		}
	}
	if role.Secret, err = v.credential("secret-id-file", "SECRET_ID"); err != nil {
		return nil, err
	}
	now, offered := v.conn.opts.Now(), sha256.Sum256([]byte(role.ID+"\n"+role.Secret))
	if offered == v.refused && now.Sub(v.refusedAt) < lockoutReset {
		return nil, v.refusedWith
	}

	l, err := v.obtain(ctx, "", "auth/"+cmp.Or(v.uri.attrs["auth-mount"], "approle")+"/login", role)
	if e, ok := errors.AsType[*vaultError](err); ok {
		e.message = strings.ReplaceAll(e.message, role.Secret, "[secret ID]")
		if e.status == http.StatusBadRequest || e.status == http.StatusForbidden {
			err = fmt.Errorf("the AppRole login was refused (%w); check the role ID, secret ID, auth-mount and namespace", e)
			v.refused, v.refusedAt, v.refusedWith = offered, now, err
		}
	}
	return l, err
}

// obtain makes a request that Vault answers with a token.
func (v *vaultLogin) obtain(ctx context.Context, token, path string, body any) (*lease, error) {
	var answer struct {
		Auth api.SecretAuth `json:"auth"`
	}
	now := v.conn.opts.Now()
	if err := v.conn.send(ctx, token, vaultRequest{path: path, body: body}, &answer); err != nil {
		return nil, err
	}
	if answer.Auth.ClientToken == "" {
		return nil, fmt.Errorf("the answer to %s holds no token", path)
	}
	return newLease(answer.Auth.ClientToken, answer.Auth.Renewable, now, answer.Auth.LeaseDuration), nil
}

// extend renews old or, if that gains too little, logs in again. Along with an
// error it returns the best lease there is.
func (v *vaultLogin) extend(ctx context.Context, old *lease) (*lease, error) {
	if old.renewable && old.valid(v.conn.opts.Now()) {
		renewed, err := v.obtain(ctx, old.token, "auth/token/renew-self", struct{}{})
		switch {
		case errors.Is(err, ErrUnavailable):
			return old, err
		case err == nil && !renewed.expires.IsZero():
			// Vault cuts a renewal short at the token's greatest age.
			ample := renewed.period > old.period/2
			renewed.period = max(renewed.period, old.period)
			if old = renewed; ample {
				return old, nil
			}
		}
	}
	l, err := v.logIn(ctx)
	return cmp.Or(l, old), err
}

// logOut revokes a token of our own making, and leaves alone one we were given.
func (v *vaultLogin) logOut(l *lease) {
	if v.appRole {
		// If this fails, the token lasts until it expires.
		_ = v.conn.send(context.Background(), l.token, vaultRequest{path: "auth/token/revoke-self", body: struct{}{}}, nil)
	}
}
