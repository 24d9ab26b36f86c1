package record

import (
	"crypto"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

// A Query is what an agent signs.
type Query struct {
	SourceID           warrant.SourceID
	Query, Nonce       []byte
	AgentID, Timestamp string
	DerivedFrom        []uint64
}

// Digest has a label and seven fields, so no other signed object shares it.
func (q Query) Digest() warrant.Digest {
	var parents []byte
	for _, n := range q.DerivedFrom {
		parents = binary.BigEndian.AppendUint64(parents, n)
	}
	return warrant.Hash([]byte("wca-query-v1"), []byte(q.SourceID), q.Query, []byte(q.Timestamp), q.Nonce, []byte(q.AgentID), parents)
}

// ParseHead reads a signed head. It checks no signature.
func ParseHead(data []byte) (*scitt.Statement, Head, error) {
	var head Head
	statement, err := scitt.ParseStatement(data)
	if err == nil && statement.Claims().ContentType != HeadType {
		err = errors.New("its content type is not " + HeadType)
	}
	if err == nil {
		err = strictjson.Unmarshal(statement.Payload(), &head)
	}
	if err == nil && head.SequenceNumber == 0 {
		err = errors.New("it names no entry")
	}
	if err != nil {
		return nil, head, fmt.Errorf("not a log's signed head: %w", err)
	}
	return statement, head, nil
}

// HeadOf names an entry.
func HeadOf(e *warrant.LogEntry) Head { return Head{e.EntryHash.String(), e.SequenceNumber} }

// LogKeys returns the service's keys that one of the roots has certified.
func (a Anchor) LogKeys(roots []warrant.WCACertificate) (keys []crypto.PublicKey) {
	for _, der := range a.LogCertificates {
		for _, root := range roots {
			if key, err := pki.CertifiedLogKey(der, root); err == nil {
				keys = append(keys, key.Crypto())
			}
		}
	}
	return keys
}
