package strictjson

import (
	"bytes"
	"encoding/json"
)

// Unmarshal decodes one of wcad's own documents into a struct. The text must
// pass the Decoder, and a member that the struct lacks is an error.
func Unmarshal[T any](data []byte, into *T) error {
	strict := NewDecoder(data, 64)
	if err := strict.Skip(); err != nil {
		return err
	}
	if err := strict.End(); err != nil {
		return err
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	return dec.Decode(into)
}
