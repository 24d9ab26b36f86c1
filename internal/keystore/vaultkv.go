package keystore

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// kvData is a KV secret. Version 2 nests it in another, under "data".
type kvData = map[string]json.RawMessage

func readVaultSecret(ctx context.Context, u URI, opts Options) (string, error) {
	c, err := dialVault(ctx, u, opts)
	if err != nil {
		return "", err
	}
	defer c.Close()
	return c.readField(ctx, u)
}

func (c *vaultClient) readField(ctx context.Context, u URI) (string, error) {
	fields, err := c.readKV(ctx, u.path, u.version())
	if err != nil {
		return "", err
	}
	raw, ok := fields[u.field]
	if !ok {
		return "", fmt.Errorf("field %q %w in %s, which has %q", u.field, ErrNotFound, u.path, slices.Sorted(maps.Keys(fields)))
	}
	var text string
	if json.Unmarshal(raw, &text) != nil {
		var number json.Number // as a PIN written in JSON may well be
		if json.Unmarshal(raw, &number) != nil {
			return "", fmt.Errorf("field %q of %s is not text", u.field, u.path)
		}
		text = number.String()
	}
	// `vault kv put pin=@file` keeps the file's line end.
	if text = strings.TrimRight(text, "\r\n"); text == "" {
		return "", fmt.Errorf("field %q of %s is empty", u.field, u.path)
	}
	return text, nil
}

// version returns the version that a vault: URI pins, or 0.
func (u URI) version() int {
	version, _ := strconv.Atoi(u.attrs["version"]) // checked when parsed
	return version
}

// readKV reads the secret at path, written as `vault kv get` takes it.
func (c *vaultClient) readKV(ctx context.Context, path string, version int) (kvData, error) {
	mount, name, err := c.mountOf(ctx, path)
	if err != nil {
		return nil, err
	}
	var (
		v1 struct {
			Data kvData `json:"data"`
		}
		v2 struct {
			Data struct {
				Data kvData `json:"data"`
			} `json:"data"`
		}
		fields kvData
	)
	switch {
	case mount.Type != "kv" && mount.Type != "generic":
		return nil, fmt.Errorf("%s is a %s engine; a secret is read from a kv engine", mount.Path, mount.Type)
	case name == "":
		return nil, fmt.Errorf("%s is a mount; add the secret's name", path)
	case mount.Options.Version == "2":
		err = c.call(ctx, vaultRequest{path: mount.Path + "data/" + name, version: version}, &v2)
		fields = v2.Data.Data
	case version > 0:
		return nil, fmt.Errorf("%s is a kv engine of version 1, which keeps no versions; leave out version", mount.Path)
	default:
		err = c.call(ctx, vaultRequest{path: path}, &v1)
		fields = v1.Data
	}
	if isAbsent(err) {
		return nil, fmt.Errorf("secret %s %w in Vault; write its path as `vault kv get` takes it, without data/", path, ErrNotFound)
	}
	return fields, err
}
