package console

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/registry"
)

const (
	contentPolicy = "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	maxForm       = 256 << 10
	maxDeskForm   = 64 << 10 // the longest note, at six bytes for each line break
)

// A visit is one request. Its exported parts are what every page's frame shows.
type visit struct {
	console *Console
	w       http.ResponseWriter
	r       *http.Request
	status  int

	Desk     bool // the page is on the operators' listener
	Operator registry.Operator
	CSRF     string
	Alert    string // why a form was refused
}

// A page answers a visit, or returns an error that becomes the answer.
type page func(*visit) error

func (c *Console) public(p page) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("Referrer-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		v := &visit{console: c, w: w, r: r}
		if err := p(v); err != nil {
			problem := c.Explain(r, err)
			v.status, v.Alert = problem.Status, ""
			if show(v, "error", problem) != nil {
				http.Error(w, problem.Detail, problem.Status)
			}
		}
	})
}

// show answers with a template, or with nothing if that fails.
func show[T any](v *visit, name string, content T) error {
	var out bytes.Buffer
	err := v.console.templates[name].Execute(&out, struct {
		*visit
		Content T
	}{v, content})
	if err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(cmp.Or(v.status, http.StatusOK))
	_, _ = out.WriteTo(v.w) // the visitor has gone
	return nil
}

// again shows a form once more, with what was typed and why that failed.
func (v *visit) again(err error, form page) error {
	problem := v.console.Explain(v.r, err)
	v.status, v.Alert = problem.Status, problem.Detail
	return form(v)
}

func (v *visit) redirect(path string) error {
	v.w.Header().Set("Location", v.Root()+path[1:])
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}

func (v *visit) readForm() error {
	limit := int64(maxForm)
	if v.Desk {
		limit = maxDeskForm
	}
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, limit)
	err := v.r.ParseForm()
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return refusal(http.StatusRequestEntityTooLarge, "the form is past the limit of %d KiB", limit>>10)
	} else if err != nil {
		return refusal(http.StatusBadRequest, "the form cannot be read")
	}
	return nil
}

// Typed returns a form's field as it was sent.
func (v *visit) Typed(field string) string { return v.r.Form.Get(field) }

// Posted is Typed for text that a link must not be able to supply.
func (v *visit) Posted(field string) string { return v.r.PostForm.Get(field) }

// MayAudit reports whether the operator may approve and reject.
func (v *visit) MayAudit() bool { return v.may(apiApprove) }

func (v *visit) may(route string) bool { return v.console.Permit(v.Operator, route) == nil }

func refusal(status int, format string, args ...any) error {
	return &httpd.Problem{Status: status, Detail: fmt.Sprintf(format, args...)}
}

func isMissing(err error) bool {
	refused, ok := errors.AsType[*ca.Refusal](err)
	return ok && refused.Code == ca.NotFound
}

// optional parses a field that may be empty.
func optional[T any](typed string, parse func(string) (T, error)) (value T, err error) {
	if typed == "" {
		return value, nil
	}
	if value, err = parse(typed); err != nil {
		err = refusal(http.StatusBadRequest, "%v", err)
	}
	return value, err
}

// note returns a text area's lines with the ends that the command line would give them.
func (v *visit) note(field string) string { return strings.ReplaceAll(v.Posted(field), "\r\n", "\n") }
