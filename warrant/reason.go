package warrant

import (
	"errors"
	"fmt"
)

// A Reason is the stable code for why a warrant was refused. Each refusal
// wraps one: test for it with errors.Is, or get it with [ReasonOf].
type Reason string

// The reasons for refusing a warrant.
const (
	Malformed               Reason = "malformed"
	TooLarge                Reason = "too_large"
	UnsupportedKey          Reason = "unsupported_key"
	ShortNonce              Reason = "short_nonce"
	SourceMismatch          Reason = "source_mismatch"
	BadSignature            Reason = "bad_signature"
	BadCertificateSignature Reason = "bad_certificate_signature"
	UntrustedRoot           Reason = "untrusted_root"
	DomainOutOfScope        Reason = "domain_out_of_scope"
	NotYetValid             Reason = "not_yet_valid"
	Expired                 Reason = "expired"
	Revoked                 Reason = "revoked"
	StatusUnavailable       Reason = "status_unavailable"
	BadEntryHash            Reason = "bad_entry_hash" // of a log entry
)

func (r Reason) Error() string { return string(r) }

// ReasonOf returns the Reason that err wraps, or "" if there is none.
func ReasonOf(err error) Reason {
	reason, _ := errors.AsType[Reason](err)
	return reason
}

// because returns a refusal that reads "reason: detail".
func (r Reason) because(format string, args ...any) error {
	return fmt.Errorf("%w: %w", r, fmt.Errorf(format, args...))
}
