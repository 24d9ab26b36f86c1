package registry

import (
	"fmt"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// A Role says what an Operator may do.
type Role string

// The roles. Each may also read enrolments.
const (
	RoleAuditor  Role = "auditor"  // approves and rejects enrolments, and reads the audit trail
	RoleOperator Role = "operator" // revokes sources and adds domains
	RoleAdmin    Role = "admin"    // all that, and manages issuers and operators
)

// ParseRole reads a Role as a person types it.
func ParseRole(typed string) (Role, error) {
	switch role := Role(strings.ToLower(strings.TrimSpace(typed))); role {
	case RoleAuditor, RoleOperator, RoleAdmin:
		return role, nil
	}
	return "", fmt.Errorf("%.64q is not a role: give %s, %s or %s", typed, RoleAuditor, RoleOperator, RoleAdmin)
}

// An Operator is one client certificate of a person who runs the CA.
// Certificates with the same Name count as one approver.
type Operator struct {
	Name       string         `json:"name"`
	Role       Role           `json:"role"`
	Serial     warrant.Serial `json:"serial"`
	ValidUntil time.Time      `json:"valid_until"`
	RevokedAt  time.Time      `json:"revoked_at,omitzero"`
}
