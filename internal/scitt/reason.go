package scitt

import "fmt"

// A Reason says why a statement or receipt was refused. Errors wrap it, so
// errors.Is and errors.AsType find it.
type Reason string

// The reasons. Scripts depend on their text.
const (
	Malformed             Reason = "malformed"
	TooLarge              Reason = "too_large"
	UnsupportedAlgorithm  Reason = "unsupported_algorithm"
	UnsupportedHeader     Reason = "unsupported_header"
	UnsupportedVDS        Reason = "unsupported_vds"
	DetachedPayload       Reason = "detached_payload"
	BadStatementSignature Reason = "bad_statement_signature"
	BadReceipt            Reason = "bad_receipt"
	NoReceipt             Reason = "no_receipt"
	UnauthorisedIssuer    Reason = "unauthorised_issuer"
)

func (r Reason) Error() string { return string(r) }

// because returns an error that wraps r and reads as the explanation alone.
func (r Reason) because(format string, args ...any) error {
	return refusal{r, fmt.Sprintf(format, args...)}
}

type refusal struct {
	reason Reason
	text   string
}

func (r refusal) Error() string { return r.text }
func (r refusal) Unwrap() error { return r.reason }
