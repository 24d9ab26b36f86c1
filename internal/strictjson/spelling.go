package strictjson

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"sync"
)

// skipAs is Skip for a value that encoding/json will read into a t. That takes
// "Detail" for "detail", so a text with both could show other readers one
// value while wcad checks the other.
func (d *Decoder) skipAs(t reflect.Type) error {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	rest := bytes.TrimLeft(d.Rest(), " \t\r\n")
	isObject, isArray := bytes.HasPrefix(rest, []byte("{")), bytes.HasPrefix(rest, []byte("["))
	switch kind := t.Kind(); {
	case !isObject && !isArray || reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]()):
	case isArray && (kind == reflect.Slice || kind == reflect.Array):
		return d.Array(func() error { return d.skipAs(t.Elem()) })
	case isObject && kind == reflect.Map:
		return d.Object(func([]byte) error { return d.skipAs(t.Elem()) })
	case isObject && kind == reflect.Struct:
		members := membersOf(t)
		return d.Object(func(name []byte) error {
			if member, ok := members[string(name)]; ok {
				return d.skipAs(member)
			}
			for proper := range members {
				if strings.EqualFold(proper, string(name)) {
					return fmt.Errorf("spell it %q", proper)
				}
			}
			return d.Skip()
		})
	}
	return d.Skip()
}

var knownMembers sync.Map // by struct type, what membersOf returned

// membersOf returns the types of a struct's members, by their names in JSON.
func membersOf(t reflect.Type) map[string]reflect.Type {
	if known, ok := knownMembers.Load(t); ok {
		return known.(map[string]reflect.Type)
	}
	members, depths := map[string]reflect.Type{}, map[string]int{}
	for _, field := range reflect.VisibleFields(t) {
		tag, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		name := cmp.Or(tag, field.Name)
		named := tag != "" || field.IsExported() && !field.Anonymous
		if depth, taken := depths[name]; named && tag != "-" && (!taken || len(field.Index) < depth) {
			members[name], depths[name] = field.Type, len(field.Index)
		}
	}
	knownMembers.Store(t, members)
	return members
}
