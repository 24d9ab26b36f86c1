package ca

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/internal/store"
)

// A Refusal is the CA's verdict on a request. Its Detail is fit to show to
// whoever asked.
type Refusal struct {
	Code   Code
	Detail string
}

func (r *Refusal) Error() string { return r.Detail }

// A Code is the stable name of why a request was refused.
type Code string

// The codes of a Refusal.
const (
	Invalid       Code = "invalid"         // the request is wrong in itself
	NotFound      Code = "not_found"       // it names something that is not there
	Conflict      Code = "conflict"        // it does not fit the present state
	NoIssuer      Code = "no_issuer"       // no Domain WCA here covers the domain
	KeyBound      Code = "key_bound"       // the key has another holder or use
	KeyRevoked    Code = "key_revoked"     // the key was revoked as compromised
	SourceIDTaken Code = "source_id_taken" // the source id is someone else's
	QueueFull     Code = "queue_full"      // too many enrolments wait for an audit
)

func refuse(code Code, format string, args ...any) error {
	return &Refusal{code, fmt.Sprintf(format, args...)}
}

func codeOf(err error) Code {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Code
	}
	return ""
}

// invalid turns a parser's errors, if there are any, into a Refusal for the first.
func invalid(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return refuse(Invalid, "%v", err)
		}
	}
	return nil
}

// orMissing turns the store's "not found" into a Refusal that names what.
func orMissing(err error, format string, args ...any) error {
	if errors.Is(err, store.ErrNotFound) {
		return refuse(NotFound, "there is no "+format, args...)
	}
	return err
}

// checkLine checks text that goes into a certificate or the public registry. It
// must read the same everywhere, so nothing invisible may reorder or hide it.
func checkLine(name, text string, limit int) error {
	return checkText(name, text, limit, func(c rune) bool {
		const joiners = "\u200c\u200d" // Persian and Indic scripts need these
		return !unicode.IsGraphic(c) && !strings.ContainsRune(joiners, c)
	})
}

// checkNote checks an operator's free text, which may have several lines.
func checkNote(name, text string) error {
	return checkText(name, text, 8<<10, func(c rune) bool { return unicode.IsControl(c) && !unicode.IsSpace(c) })
}

func checkText(name, text string, limit int, forbidden func(rune) bool) error {
	switch {
	case strings.TrimSpace(text) == "":
		return fmt.Errorf("the %s is empty", name)
	case len(text) > limit:
		return fmt.Errorf("the %s has %d bytes; the limit is %d", name, len(text), limit)
	case !utf8.ValidString(text) || strings.ContainsRune(text, utf8.RuneError):
		return fmt.Errorf("the %s is not UTF-8", name)
	case strings.ContainsFunc(text, forbidden):
		return fmt.Errorf("the %s has a control or invisible character", name)
	}
	return nil
}
