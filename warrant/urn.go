package warrant

import (
	"fmt"
	"strings"
)

const (
	sourcePrefix    = "urn:wca:source:"
	authorityPrefix = "urn:wca:authority:"
	domainPrefix    = "urn:wca:domain:"

	maxNameLength = 64 // RFC 5280's ub-common-name: a name becomes a subject
	maxURNLength  = 255
)

// A SourceID names a data source: urn:wca:source:<name>.
type SourceID string

// An AuthorityID names a root or Domain WCA: urn:wca:authority:<name>.
type AuthorityID string

// A Domain names an epistemic domain: urn:wca:domain:<name>.
type Domain string

// AllDomains in a WCA's scope covers every domain. Such a WCA certifies only other WCAs.
const AllDomains Domain = domainPrefix + "*"

// ParseSourceID reads an id as a person types it: bare or as a URN, in any
// case. A name has at most 64 letters, digits, ".", "-" and "_".
func ParseSourceID(s string) (SourceID, error) { return parseURN[SourceID](s, sourcePrefix, ".-_") }

// ParseAuthorityID is like [ParseSourceID], but allows no "_".
func ParseAuthorityID(s string) (AuthorityID, error) {
	return parseURN[AuthorityID](s, authorityPrefix, ".-")
}

// ParseDomain is like [ParseAuthorityID]. It does not accept [AllDomains].
func ParseDomain(s string) (Domain, error) { return parseURN[Domain](s, domainPrefix, ".-") }

// Name returns the part after urn:wca:source:.
func (id SourceID) Name() string { return strings.TrimPrefix(string(id), sourcePrefix) }

// Name returns the part after urn:wca:authority:.
func (id AuthorityID) Name() string { return strings.TrimPrefix(string(id), authorityPrefix) }

// Name returns the part after urn:wca:domain:.
func (d Domain) Name() string { return strings.TrimPrefix(string(d), domainPrefix) }

func parseURN[T ~string](typed, prefix, punctuation string) (T, error) {
	name := strings.TrimPrefix(strings.Map(lowerASCII, strings.TrimSpace(typed)), prefix)
	if !isName(name, punctuation) || strings.ContainsAny(name[:1], punctuation) {
		return "", fmt.Errorf("%.100q is not of the form %sNAME, where NAME is a letter or digit, then up to %d more or any of %q",
			typed, prefix, maxNameLength-1, punctuation)
	}
	return T(prefix + name), nil
}

// lowerASCII leaves other scripts alone: the Kelvin sign must not become a k.
func lowerASCII(c rune) rune {
	if 'A' <= c && c <= 'Z' {
		return c - 'A' + 'a'
	}
	return c
}

func isName(name, punctuation string) bool {
	return name != "" && len(name) <= maxNameLength && !strings.ContainsFunc(name, func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < '0' || c > '9') && !strings.ContainsRune(punctuation, c)
	})
}

// isURN reports whether s, read from a document, is prefix and then a name.
// Other CAs may name things more freely than we do, so any visible ASCII will
// do but the "*" of AllDomains. Signed text is never folded.
func isURN(s, prefix string) bool {
	name, ok := strings.CutPrefix(s, prefix)
	return ok && name != "" && len(s) <= maxURNLength &&
		!strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c > '~' || c == '*' })
}
