package console

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"time"
)

const (
	deskPath   = "/operator/"
	signInPath = "/operator/sign-in"
	// The prefix keeps other hosts of the domain, and plain HTTP, from setting it.
	cookieName = "__Host-wcad"
)

// SignInURL returns the link at which an invitation starts a session.
func SignInURL(host, invitation string) string {
	return (&url.URL{Scheme: "https", Host: host, Path: signInPath, RawQuery: url.Values{"invitation": {invitation}}.Encode()}).String()
}

// door serves an operators' page that needs no session. No other origin, the
// public listener included, can post to it.
func (c *Console) door(p page) http.Handler {
	origins := http.NewCrossOriginProtection()
	return c.public(func(v *visit) error {
		v.Desk = true
		if origins.Check(v.r) != nil {
			return refusal(http.StatusForbidden, "another site sent this form, so nothing was done")
		}
		if err := v.readForm(); err != nil {
			return err
		}
		return p(v)
	})
}

// signedIn serves a page to those who may call a route of the API. It asks the
// registry each time, so that a revoked operator's session is of no use.
func (c *Console) signedIn(route string, p page) http.Handler {
	return c.door(func(v *visit) (err error) {
		v.Operator, err = c.ca.Sessions().Operator(v.r.Context(), v.session())
		if isMissing(err) {
			v.status = http.StatusUnauthorized
			return c.signedOut(v)
		} else if err != nil {
			return err
		}
		v.CSRF = formToken(v.session())
		if v.r.Method == http.MethodPost && !hmac.Equal([]byte(v.Posted("csrf")), []byte(v.CSRF)) {
			return refusal(http.StatusForbidden, "the form is not from this session, so nothing was done; load its page again")
		}
		if err := c.Permit(v.Operator, route); err != nil {
			return err
		}
		return p(v)
	})
}

func (v *visit) session() string {
	if cookie, err := v.r.Cookie(cookieName); err == nil {
		return cookie.Value
	}
	return ""
}

// formToken ties a form to a session, and does not give the session away.
func formToken(session string) string {
	mac := hmac.New(sha256.New, []byte(session))
	mac.Write([]byte("wcad console form"))
	return hex.EncodeToString(mac.Sum(nil))
}

func (v *visit) setCookie(session string, expires time.Time) {
	http.SetCookie(v.w, &http.Cookie{
		Name: cookieName, Value: session, Path: "/", Expires: expires, Secure: true, HttpOnly: true, SameSite: http.SameSiteStrictMode,
	})
}

// signInForm only asks for a click, so that a program that previews the link does not use it up.
func (c *Console) signInForm(v *visit) error { return show(v, "sign-in", v.Typed("invitation")) }

func (c *Console) signedOut(v *visit) error { return show(v, "sign-in", "") }

func (c *Console) signIn(v *visit) error {
	session, expires, err := c.ca.Sessions().Start(v.r.Context(), v.Posted("invitation"))
	if isMissing(err) {
		return v.again(refusal(http.StatusUnauthorized, "this link has been used, has expired, or is a revoked operator's"), c.signedOut)
	} else if err != nil {
		return v.again(err, c.signInForm)
	}
	v.setCookie(session, expires)
	return v.redirect(deskPath)
}

func (c *Console) signOut(v *visit) error {
	if err := c.ca.Sessions().End(v.r.Context(), v.session()); err != nil {
		return err
	}
	v.setCookie("", time.Unix(1, 0))
	return v.redirect(signInPath)
}
