package wire

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strconv"
	"strings"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

// A Reader consumes one member's value.
type Reader struct{ *strictjson.Decoder }

// Object reads the one object in data strictly, and calls member for each value but null.
func Object(data []byte, member func(r Reader, name string) error) error {
	r := Reader{strictjson.NewDecoder(data, 64)}
	err := r.Object(func(name []byte) error {
		if r.Null() {
			return nil
		}
		return member(r, string(name))
	})
	if err != nil {
		return err
	}
	return r.End()
}

func read[T any](r Reader, into *T, convert func(string) (T, error)) error {
	s, err := r.String()
	if err == nil {
		*into, err = convert(string(s))
	}
	return err
}

// Text reads a string.
func (r Reader) Text(into *string) error {
	return read(r, into, func(s string) (string, error) { return s, nil })
}

// Hex reads bytes in hex.
func (r Reader) Hex(into *[]byte) error { return read(r, into, hex.DecodeString) }

// Base64 reads bytes in padded standard base64.
func (r Reader) Base64(into *[]byte) error {
	return read(r, into, base64.StdEncoding.Strict().DecodeString)
}

// Timestamp reads an RFC 3339 time.
func (r Reader) Timestamp(into *warrant.Timestamp) error {
	return read(r, into, warrant.ParseTimestamp)
}

// Float reads a number.
func (r Reader) Float(into *float64) error {
	raw, err := r.Raw()
	if err == nil {
		*into, err = strconv.ParseFloat(string(raw), 64)
	}
	return err
}

// Payload reverses AppendPayload. What it has read is never nil.
func (r Reader) Payload(into *[]byte, name string) (err error) {
	if *into != nil {
		return errors.New("given both as text and as base64")
	}
	if strings.HasSuffix(name, "_b64") {
		return r.Base64(into)
	}
	*into, err = r.OwnString()
	return err
}

// Decode reads a value with encoding/json.
func Decode[T any](r Reader, into *T) error {
	raw, err := r.Raw()
	if err != nil {
		return err
	}
	return json.Unmarshal(raw, into)
}
