// Package behaviour checks what an agent does against its behaviour specification.
package behaviour

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/strictjson"
)

// MaxSpecSize bounds a specification's file.
const MaxSpecSize = 256 << 10

// A Spec declares what an agent may do.
type Spec struct {
	Version        string   `json:"spec_version"`
	Agent          string   `json:"agent_id"`
	AllowedActions []string `json:"allowed_actions"`
	Constraints    struct {
		MaxPerMinute     *int     `json:"max_actions_per_minute"`
		ForbiddenTargets []string `json:"forbidden_targets"`
		CheckpointBefore []string `json:"require_checkpoint_before"`
	} `json:"constraints"`
	Frequency string `json:"verification_frequency"`

	Hash string `json:"-"` // of the signed content
}

// ParseSpec reads a specification. A member that it does not know is an error,
// since a misspelt constraint would forbid nothing.
func ParseSpec(d *jws.Document) (*Spec, error) {
	s := &Spec{Hash: ect.Hash(d.Content)}
	err := strictjson.Unmarshal(d.Content, s)
	switch rate := s.Constraints.MaxPerMinute; {
	case err != nil:
	case s.Agent == "" || len(s.Agent) > 255 || s.AllowedActions == nil:
		err = errors.New("agent_id and allowed_actions are needed")
	case numbers(s.Version) == nil:
		err = errors.New(`spec_version must be numbers and dots, such as "1.0"`)
	case rate != nil && (*rate < 1 || *rate > 1e6):
		err = errors.New("max_actions_per_minute must be from 1 to 1000000")
	case !slices.Contains([]string{"", "periodic", "continuous"}, s.Frequency):
		err = errors.New("verification_frequency must be periodic or continuous")
	}
	if err != nil {
		return nil, fmt.Errorf("not a behaviour specification: %w", err)
	}
	return s, nil
}

// Continuous reports whether each action is to be checked before it happens.
func (s *Spec) Continuous() bool { return s.Frequency == "continuous" }

// NewerThan reports whether the specification's version comes after another.
func (s *Spec) NewerThan(version string) bool {
	return slices.Compare(numbers(s.Version), numbers(version)) > 0
}

func numbers(version string) (parts []uint64) {
	for part := range strings.SplitSeq(version, ".") {
		n, err := strconv.ParseUint(part, 10, 32)
		if err != nil || len(version) > 40 {
			return nil
		}
		parts = append(parts, n)
	}
	return parts
}
