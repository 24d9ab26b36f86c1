package strictjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// Unmarshal decodes one of wcad's own documents into a struct. The text must
// pass the Decoder, and have only members of the struct, in their exact case. If it
// has several lines, an error of syntax or type names the line.
func Unmarshal[T any](data []byte, into *T) error {
	strict := NewDecoder(data, 64)
	err := strict.skipAs(reflect.TypeFor[T]())
	if err == nil {
		err = strict.End()
	}
	if err != nil {
		return onLine(data, strict.pos, err)
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	err = dec.Decode(into)
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		// The path also has the Go names of embedded structs, which the text does not.
		path := slices.DeleteFunc(strings.Split(mistyped.Field, "."), func(name string) bool { return name != strings.ToLower(name) })
		name := strings.Join(path, ".")
		if name == "" {
			name = "the value"
		}
		return onLine(data, int(mistyped.Offset), fmt.Errorf("%.200s cannot be a JSON %.40s", name, mistyped.Value))
	}
	return err
}

func onLine(data []byte, offset int, err error) error {
	if !bytes.Contains(bytes.TrimSpace(data), []byte("\n")) {
		return err
	}
	return fmt.Errorf("line %d: %w", 1+bytes.Count(data[:min(offset, len(data))], []byte("\n")), err)
}
