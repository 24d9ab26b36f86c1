package canon

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/warrant-ca/wcad/internal/strictjson"
)

// An Object is a JSON object whose members are still text. Unlike a struct under
// encoding/json, it tells names apart by their case, and keeps those it does not know.
type Object map[string]json.RawMessage

// ParseObject reads an object strictly. The members alias data.
func ParseObject(data []byte) (Object, error) {
	o, d := Object{}, strictjson.NewDecoder(data, MaxDepth)
	err := d.Object(func(name []byte) (err error) {
		o[string(name)], err = d.Raw()
		return err
	})
	if err != nil {
		return nil, err
	}
	return o, d.End()
}

// Elements returns the elements of an array, which alias data. No data is no elements.
func Elements(data []byte) (elements []json.RawMessage, _ error) {
	if data == nil {
		return nil, nil
	}
	d := strictjson.NewDecoder(data, MaxDepth)
	err := d.Array(func() error {
		raw, err := d.Raw()
		if err != nil {
			return fmt.Errorf("element %d: %w", len(elements), err)
		}
		elements = append(elements, raw)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return elements, d.End()
}

// Need decodes a member that must be there, though it may be null.
func Need[T any](o Object, name string, into *T) error {
	if o[name] == nil {
		return fmt.Errorf("%s is missing", name)
	}
	return Get(o, name, into)
}

// Get decodes a member, if it is there.
func Get[T any](o Object, name string, into *T) error {
	if o[name] != nil && json.Unmarshal(o[name], into) != nil {
		return fmt.Errorf("%s cannot be %.40s", name, o[name])
	}
	return nil
}

// Join returns the object as text, which is canonical if its members are.
func (o Object) Join() []byte {
	size := 2
	for name, value := range o {
		size += len(name) + len(value) + 4
	}
	out := append(make([]byte, 0, size), '{')
	byName := func(a, b string) int { return compareNames([]byte(a), []byte(b)) }
	for i, name := range slices.SortedFunc(maps.Keys(o), byName) {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(strictjson.AppendString(out, name), ':'), o[name]...)
	}
	return append(out, '}')
}

// String returns s, which must be UTF-8, as canonical JSON.
func String[T ~string | ~[]byte](s T) json.RawMessage { return strictjson.AppendString(nil, s) }
