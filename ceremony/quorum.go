package ceremony

import (
	"encoding/base32"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/ceremony/internal/sharing"
	"github.com/warrant-ca/wcad/ceremony/internal/sshkey"
	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/warrant"
)

const maxCustodians = 32

// A custodian's name becomes part of file names, on any system.
var custodianName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,31}$`)

type member struct {
	Name string        `json:"name"`
	Key  sshkey.Public `json:"ssh_key"`
}

// A roster says who holds the shares, in order from share 1, and how many must agree.
type roster struct {
	Threshold  int      `json:"threshold"`
	Custodians []member `json:"custodians"`
}

func (r roster) check() error {
	switch n := len(r.Custodians); {
	case n < 2 || n > maxCustodians:
		return fmt.Errorf("a root needs 2 to %d custodians, not %d", maxCustodians, n)
	case r.Threshold < 2 || r.Threshold > n:
		return fmt.Errorf("with %d custodians the threshold must be 2 to %d, not %d", n, n, r.Threshold)
	}
	for i, m := range r.Custodians {
		if !custodianName.MatchString(m.Name) {
			return fmt.Errorf("the custodian's name %.40q must be up to 32 ASCII letters, digits, dots, dashes and underscores", m.Name)
		}
		for _, other := range r.Custodians[:i] {
			if other.Name == m.Name {
				return fmt.Errorf("the custodian %s is named twice", m.Name)
			}
			if other.Key == m.Key {
				return fmt.Errorf("%s and %s have the same SSH key; each custodian needs their own", other.Name, m.Name)
			}
		}
	}
	return nil
}

func (r roster) names() []string {
	var names []string
	for _, m := range r.Custodians {
		names = append(names, m.Name)
	}
	return names
}

// number returns the number of a custodian's share, or 0.
func (r roster) number(name string) byte { return byte(slices.Index(r.names(), name) + 1) }

// owner returns the custodian whose key that is.
func (r roster) owner(key *Key) (member, error) {
	public := key.private.Public()
	for _, m := range r.Custodians {
		if m.Key == public {
			return m, nil
		}
	}
	return member{}, refuse("the SSH key %s belongs to none of the custodians %s; use the key whose .pub file you gave", public.Fingerprint(), list(r.names()))
}

func (r roster) String() string {
	return fmt.Sprintf("any %d of %s", r.Threshold, list(r.names()))
}

// A quorum is a roster to which shares have been dealt.
type quorum struct {
	Root    warrant.AuthorityID `json:"root"`
	DealtBy hash                `json:"dealt_by"` // the plan
	roster
	Commitments sharing.Commitments `json:"commitments"`
}

func (q quorum) id() hash { return hashOf(quorumFormat, q) }

// tag is short enough for paper.
func (q quorum) tag() sharing.Tag {
	id := q.id()
	return sharing.Tag(id[:])
}

func (q quorum) check() error {
	if id, err := warrant.ParseAuthorityID(string(q.Root)); err != nil || id != q.Root {
		return fmt.Errorf("%.100q is not a root's name", q.Root)
	}
	if len(q.Commitments) != q.Threshold {
		return errors.New("the commitments do not fit the threshold")
	}
	return q.roster.check()
}

// A secret opens one root's token and backup.
type secret struct{ sharing.Secret }

func (s secret) pins() token.PINs {
	pin := func(purpose string) string { return base32.StdEncoding.EncodeToString(s.Derive(purpose)[:20]) }
	return token.PINs{User: pin("user PIN"), SO: pin("SO PIN")}
}

func (s secret) wrappingKey() []byte { return s.Derive("backup wrapping key") }

// list joins words as a sentence does.
func list(words []string) string {
	if len(words) < 2 {
		return strings.Join(words, "")
	}
	last := len(words) - 1
	return strings.Join(words[:last], ", ") + " and " + words[last]
}
