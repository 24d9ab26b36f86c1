package vaulttest

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"strconv"
)

type transitSettings struct {
	Type            string `json:"type"`
	Exportable      bool   `json:"exportable"`
	PlaintextBackup bool   `json:"allow_plaintext_backup"`
	MinVersion      int    `json:"min_encryption_version"`
	DeletionAllowed bool   `json:"deletion_allowed"`
}

type transitKey struct {
	transitSettings
	versions []crypto.Signer // nil ones for a type that does not sign
	public   object          // by version, as Vault shows them
}

func (k *transitKey) rotate() error {
	var key crypto.Signer
	var public any = 1_800_000_000 // a symmetric key shows only when it was made
	switch k.Type {
	case "ed25519":
		pub, private, err := ed25519.GenerateKey(rand.Reader)
		if err != nil {
			return err
		}
		key, public = private, object{"name": "ed25519", "public_key": base64.StdEncoding.EncodeToString(pub)}
	case "ecdsa-p256":
		private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		if err != nil {
			return err
		}
		der, err := x509.MarshalPKIXPublicKey(private.Public())
		if err != nil {
			return err
		}
		key, public = private, object{"name": "P-256", "public_key": string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))}
	}
	k.versions = append(k.versions, key)
	k.public[strconv.Itoa(len(k.versions))] = public
	return nil
}

func (k *transitKey) describe() reply {
	return success(object{
		"type": k.Type, "keys": k.public, "latest_version": len(k.versions), "min_encryption_version": k.MinVersion,
		"derived": false, "imported_key": false, "exportable": k.Exportable, "allow_plaintext_backup": k.PlaintextBackup,
	})
}

type signRequest struct {
	Input      []byte `json:"input"`
	Version    int    `json:"key_version"`
	Prehashed  bool   `json:"prehashed"`
	Marshaling string `json:"marshaling_algorithm"`
}

func (k *transitKey) sign(request signRequest) reply {
	version := cmp.Or(request.Version, len(k.versions))
	switch {
	case version < max(k.MinVersion, 1) || version > len(k.versions):
		return failure(http.StatusInternalServerError, "that key version may not sign")
	case k.versions[version-1] == nil:
		return failure(http.StatusBadRequest, "that key type does not sign")
	case cmp.Or(request.Marshaling, "asn1") != "asn1":
		return failure(http.StatusBadRequest, "the stand-in marshals as asn1 only")
	}
	input, hash := request.Input, crypto.Hash(0)
	if k.Type == "ecdsa-p256" {
		if hash = crypto.SHA256; !request.Prehashed {
			digest := sha256.Sum256(input)
			input = digest[:]
		}
	}
	signature, err := k.versions[version-1].Sign(rand.Reader, input, hash)
	if err != nil {
		return failure(http.StatusInternalServerError, err.Error())
	}
	return success(object{"signature": fmt.Sprintf("vault:v%d:%s", version, base64.StdEncoding.EncodeToString(signature)), "key_version": version})
}

// handleKey is handle for a route on a key that must exist.
func handleKey[Body any](v *standIn, route string, f func(*transitKey, Body) reply) {
	handle(v, route, func(r *http.Request, body Body) reply {
		switch key := v.keys[r.PathValue("name")]; {
		case key != nil:
			return f(key, body)
		case r.Method == http.MethodGet:
			return failure(http.StatusNotFound)
		default:
			return failure(http.StatusBadRequest, "key not found")
		}
	})
}

func (v *standIn) routeTransit() {
	rotate := func(key *transitKey, _ none) reply {
		if err := key.rotate(); err != nil {
			return failure(http.StatusInternalServerError, err.Error())
		}
		return key.describe()
	}
	handle(v, "POST transit/keys/{name}", func(r *http.Request, settings transitSettings) reply {
		name := r.PathValue("name")
		if key := v.keys[name]; key != nil {
			answer := key.describe()
			answer.body["warnings"] = []string{"key " + name + " already existed"}
			return answer
		}
		settings.Type = cmp.Or(settings.Type, "aes256-gcm96")
		v.keys[name] = &transitKey{transitSettings: settings, public: object{}}
		return rotate(v.keys[name], none{})
	})
	handle(v, "DELETE transit/keys/{name}", func(r *http.Request, _ none) reply {
		if key := v.keys[r.PathValue("name")]; key == nil || !key.DeletionAllowed {
			return failure(http.StatusBadRequest, "deletion is not allowed")
		}
		delete(v.keys, r.PathValue("name"))
		return noContent()
	})
	handleKey(v, "GET transit/keys/{name}", func(key *transitKey, _ none) reply { return key.describe() })
	handleKey(v, "POST transit/keys/{name}/rotate", rotate)
	handleKey(v, "POST transit/keys/{name}/config", func(key *transitKey, change transitSettings) reply {
		key.MinVersion = cmp.Or(change.MinVersion, key.MinVersion)
		key.Exportable = key.Exportable || change.Exportable
		key.PlaintextBackup = key.PlaintextBackup || change.PlaintextBackup
		key.DeletionAllowed = key.DeletionAllowed || change.DeletionAllowed
		return key.describe()
	})
	handleKey(v, "POST transit/sign/{name}", (*transitKey).sign)
}
