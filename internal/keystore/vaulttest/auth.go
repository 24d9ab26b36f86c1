package vaulttest

import (
	"crypto/rand"
	"maps"
	"net/http"
	"time"
)

type token struct {
	root     bool
	fromRole bool
	ttl      time.Duration
	expires  time.Time
	limit    time.Time // past which no renewal reaches
}

type role struct {
	id          string
	secrets     map[string]bool
	ttl, maxTTL time.Duration
}

// A duration is read from JSON such as "1m30s".
type duration struct{ time.Duration }

func (d *duration) UnmarshalText(text []byte) (err error) {
	d.Duration, err = time.ParseDuration(string(text))
	return err
}

// defaultMaxTTL is Vault's own.
const defaultMaxTTL = 768 * time.Hour

func (v *standIn) issue(ttl, maxTTL time.Duration, fromRole bool) reply {
	id := "hvs." + rand.Text()
	v.tokens[id] = &token{fromRole: fromRole, ttl: ttl, limit: v.now().Add(maxTTL)}
	return v.renew(id)
}

func (v *standIn) renew(id string) reply {
	t := v.tokens[id]
	if t.root {
		return failure(http.StatusBadRequest, "lease is not renewable")
	}
	ttl := min(t.ttl, t.limit.Sub(v.now()))
	t.expires = v.now().Add(ttl)
	return reply{http.StatusOK, object{"auth": object{"client_token": id, "lease_duration": int(ttl.Seconds()), "renewable": true}}}
}

func (v *standIn) routeAuth() {
	caller := func(r *http.Request) string { return r.Header.Get("X-Vault-Token") }
	handle(v, "POST auth/token/create", func(_ *http.Request, body struct{ TTL duration }) reply {
		return v.issue(body.TTL.Duration, defaultMaxTTL, false)
	})
	handle(v, "GET auth/token/lookup-self", func(r *http.Request, _ none) reply {
		t := v.tokens[caller(r)]
		if t.root {
			return success(object{"ttl": 0, "expire_time": nil})
		}
		return success(object{"ttl": int(t.expires.Sub(v.now()).Seconds()), "expire_time": t.expires, "renewable": true})
	})
	handle(v, "POST auth/token/renew-self", func(r *http.Request, _ none) reply { return v.renew(caller(r)) })
	handle(v, "POST auth/token/revoke-self", func(r *http.Request, _ none) reply {
		delete(v.tokens, caller(r))
		return noContent()
	})
	handle(v, "POST auth/token/revoke", func(_ *http.Request, body struct{ Token string }) reply {
		delete(v.tokens, body.Token)
		return noContent()
	})
	handle(v, "POST sys/leases/revoke-prefix/auth/approle", func(*http.Request, none) reply {
		maps.DeleteFunc(v.tokens, func(_ string, t *token) bool { return t.fromRole })
		return noContent()
	})

	type roleSettings struct {
		TTL    duration `json:"token_ttl"`
		MaxTTL duration `json:"token_max_ttl"`
	}
	handle(v, "POST auth/approle/role/wcad", func(_ *http.Request, body roleSettings) reply {
		v.role.ttl, v.role.maxTTL = body.TTL.Duration, body.MaxTTL.Duration
		return noContent()
	})
	handle(v, "GET auth/approle/role/wcad/role-id", func(*http.Request, none) reply {
		return success(object{"role_id": v.role.id})
	})
	handle(v, "POST auth/approle/role/wcad/secret-id", func(*http.Request, none) reply {
		secret := rand.Text()
		v.role.secrets[secret] = true
		return success(object{"secret_id": secret})
	})
	handle(v, "POST auth/approle/login", func(_ *http.Request, body map[string]string) reply {
		if body["role_id"] != v.role.id || !v.role.secrets[body["secret_id"]] {
			return failure(http.StatusBadRequest, "invalid role or secret ID")
		}
		return v.issue(v.role.ttl, v.role.maxTTL, true)
	})
}
