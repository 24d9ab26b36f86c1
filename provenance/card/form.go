package card

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

const (
	maxDepth  = 32
	maxPlaces = 20
)

// split returns a card's canonical form without its signatures, and those.
func split(document []byte) (payload, signatures []byte, _ error) {
	text, err := textfile.ReadAll(bytes.NewReader(document), MaxSize)
	if err == nil {
		text, err = canon.JCS.Of(text)
	}
	var top canon.Object
	if err == nil {
		top, err = canon.ParseObject(text)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("not a card: %w", err)
	}
	signatures = top["signatures"]
	delete(top, "signatures")
	return top.Join(), signatures, nil
}

// join reverses split.
func join(payload, signatures []byte) ([]byte, error) {
	top, err := canon.ParseObject(payload)
	if err != nil {
		return nil, err
	}
	top["signatures"] = signatures
	return top.Join(), nil
}

// membersOfA2A gives the members of A2A v1.0's objects, by their place in a card.
func membersOfA2A(place string) []string {
	return strings.Fields(map[string]string{
		"": "name description supportedInterfaces provider version documentationUrl capabilities securitySchemes " +
			"securityRequirements defaultInputModes defaultOutputModes skills iconUrl",
		".supportedInterfaces[]":     "url protocolBinding tenant protocolVersion",
		".provider":                  "url organization",
		".capabilities":              "streaming pushNotifications extensions extendedAgentCard",
		".capabilities.extensions[]": "uri description required params",
		".skills[]":                  "id name description tags examples inputModes outputModes securityRequirements",
	}[place])
}

// A stripper brings a canonical card to the form that the A2A SDKs sign: with no
// null, no empty string, array or object, and no extension's "required": false.
type stripper struct {
	dropped places // of what it left out
	foreign places // of members that A2A v1.0 lacks; they stay
}

// places holds the first few places in a card, each once.
type places []string

func (p *places) add(place string) {
	if place = strings.TrimPrefix(place, "."); len(*p) < maxPlaces && !slices.Contains(*p, place) {
		*p = append(*p, place)
	}
}

// strip returns nil if nothing is left of the value.
func (s *stripper) strip(value json.RawMessage, place string, depth int) (kept json.RawMessage, err error) {
	switch text := string(value); {
	case depth > maxDepth:
		return nil, fmt.Errorf("the card is nested more than %d deep", maxDepth)
	case value[0] == '{':
		kept, err = s.stripObject(value, place, depth)
	case value[0] == '[':
		kept, err = s.stripArray(value, place, depth)
	case text != `""` && text != "null" && (text != "false" || place != ".capabilities.extensions[].required"):
		kept = value
	}
	if kept == nil {
		s.dropped.add(place)
	}
	return kept, err
}

func (s *stripper) stripObject(value json.RawMessage, place string, depth int) (json.RawMessage, error) {
	o, err := canon.ParseObject(value)
	if err != nil {
		return nil, err
	}
	known := membersOfA2A(place)
	for _, name := range slices.Sorted(maps.Keys(o)) {
		inner := fmt.Sprintf("%s.%.40s", place, name)
		if o[name], err = s.strip(o[name], inner, depth+1); err != nil {
			return nil, err
		} else if o[name] == nil {
			delete(o, name)
		} else if len(known) > 0 && !slices.Contains(known, name) {
			s.foreign.add(inner)
		}
	}
	if len(o) == 0 {
		return nil, nil
	}
	return o.Join(), nil
}

func (s *stripper) stripArray(value json.RawMessage, place string, depth int) (json.RawMessage, error) {
	elements, err := canon.Elements(value)
	var kept [][]byte
	place += "[]"
	for i := 0; err == nil && i < len(elements); i++ {
		var element json.RawMessage
		if element, err = s.strip(elements[i], place, depth+1); element != nil {
			kept = append(kept, element)
		}
	}
	if err != nil || kept == nil {
		return nil, err
	}
	return fmt.Appendf(nil, "[%s]", bytes.Join(kept, []byte(","))), nil
}
