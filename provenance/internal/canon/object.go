package canon

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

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
	if err = finish(d, data, err); err != nil {
		return nil, err
	}
	return o, nil
}

// Each shows visit the elements of an array, which alias data, until it returns an
// error. No data is no elements.
func Each(data []byte, visit func(i int, element json.RawMessage) error) error {
	if data == nil {
		return nil
	}
	d, i := strictjson.NewDecoder(data, MaxDepth), -1
	err := d.Array(func() error {
		raw, err := d.Raw()
		if i++; err != nil {
			return fmt.Errorf("element %d: %w", i, err)
		}
		return visit(i, raw)
	})
	if err != nil {
		return err
	}
	return d.End()
}

// Elements collects what Each shows. That can take many times the size of data.
func Elements(data []byte) (elements []json.RawMessage, _ error) {
	err := Each(data, func(_ int, element json.RawMessage) error {
		elements = append(elements, element)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return elements, nil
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
		return fmt.Errorf("%s cannot be %s", name, strings.ReplaceAll(fmt.Sprintf("%.40s", o[name]), "\n", " "))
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
