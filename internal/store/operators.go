package store

import (
	"context"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const selectOperators = `SELECT serial, name, role, valid_until, revoked_at FROM operators `

func operatorColumns(o *registry.Operator) []any {
	return []any{text(&o.Serial), &o.Name, &o.Role, unixTime(&o.ValidUntil), unixTime(&o.RevokedAt)}
}

// Operator finds the operator to whom exactly this certificate was issued.
func (r Reader) Operator(ctx context.Context, serial warrant.Serial, certificate []byte) (registry.Operator, error) {
	return one(ctx, r, operatorColumns, selectOperators+`WHERE serial = $1 AND certificate = $2`, serial.String(), certificate)
}

// Operators returns every operator certificate ever issued.
func (r Reader) Operators(ctx context.Context) ([]registry.Operator, error) {
	return all(ctx, r, operatorColumns, selectOperators+`ORDER BY name, valid_until`)
}

// AddOperator adds an operator's certificate.
func (tx *Tx) AddOperator(ctx context.Context, o registry.Operator, certificate []byte) error {
	return tx.exec(ctx, `INSERT INTO operators VALUES ($1, $2, $3, $4, 0, $5)`,
		o.Serial.String(), o.Name, string(o.Role), seconds(o.ValidUntil), certificate)
}

// RevokeOperator ends an operator's certificate.
func (tx *Tx) RevokeOperator(ctx context.Context, serial warrant.Serial) error {
	return tx.exec(ctx, `UPDATE operators SET revoked_at = $2 WHERE serial = $1 AND revoked_at = 0`, serial.String(), seconds(tx.now))
}
