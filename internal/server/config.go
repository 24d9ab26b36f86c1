package server

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/go-viper/mapstructure/v2"
	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/acme"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/textfile"
)

// Config is the daemon's settings. docs/configuration.md describes each.
type Config struct {
	Root             []string `mapstructure:"root"`
	Database         string   `mapstructure:"database"`
	DatabasePassword string   `mapstructure:"database_password_file"`
	LogMirror        string   `mapstructure:"log_mirror"`
	Keystore         string   `mapstructure:"keystore"`
	AllowVault       bool     `mapstructure:"allow_vault"`
	Sessions         int      `mapstructure:"sessions"`
	SoftHSMConf      string   `mapstructure:"softhsm2_conf"`

	Listen         string        `mapstructure:"listen"`
	URL            string        `mapstructure:"url"`
	PublicListen   string        `mapstructure:"public_listen"`
	PublicURL      string        `mapstructure:"public_url"`
	MetricsListen  string        `mapstructure:"metrics_listen"`
	TLSNames       []string      `mapstructure:"tls_names"`
	TLSValidity    time.Duration `mapstructure:"tls_validity"`
	TLSCertificate string        `mapstructure:"tls_certificate"`
	TLSKey         string        `mapstructure:"tls_key"`
	MaxConnections int           `mapstructure:"max_connections"`
	EnrolRate      float64       `mapstructure:"enrol_rate"`
	PublicRate     float64       `mapstructure:"public_rate"`

	Approvals    int           `mapstructure:"approvals"`
	ValidityDays int           `mapstructure:"validity_days"`
	MaxPending   int           `mapstructure:"max_pending"`
	CRLValidity  time.Duration `mapstructure:"crl_validity"`
	OCSPValidity time.Duration `mapstructure:"ocsp_validity"`
	HTTPMaxAge   time.Duration `mapstructure:"http_max_age"`
	SCITTIssuers []SCITTIssuer `mapstructure:"scitt_issuers"`
	Agents       []Agent       `mapstructure:"agents"`
	TrustDomain  string        `mapstructure:"trust_domain"`
	TrustContact string        `mapstructure:"trust_contact"`

	ACME         bool          `mapstructure:"acme"`
	ACMEValidity time.Duration `mapstructure:"acme_validity"`
	ACMEHTTPPort int           `mapstructure:"acme_http_port"`
	ACMETLSPort  int           `mapstructure:"acme_tls_port"`

	LogLevel  slog.Level `mapstructure:"log_level"`
	LogFormat string     `mapstructure:"log_format"`
}

// A SCITTIssuer may register statements as Iss, with the keys in a PEM file.
type SCITTIssuer struct {
	Iss string `mapstructure:"iss"`
	Key string `mapstructure:"key"`
}

func defaults() Config {
	return Config{
		Listen: "127.0.0.1:8443", PublicListen: "127.0.0.1:8080", TLSValidity: 7 * 24 * time.Hour,
		MaxConnections: 4096, EnrolRate: 10, PublicRate: 200, Approvals: 1, ValidityDays: 365, LogFormat: "text",
		ACMEValidity: 7 * 24 * time.Hour, ACMEHTTPPort: 80, ACMETLSPort: 443,
	}
}

// configKeys lists the keys of the file.
func configKeys() (keys []string) {
	for field := range reflect.TypeFor[Config]().Fields() {
		keys = append(keys, field.Tag.Get("mapstructure"))
	}
	return keys
}

// LoadConfig reads a YAML file, then WCAD_* variables over it, then those of
// the flags that were given and are named as keys. flags may be nil. A relative
// path in the file is taken from the file's folder.
func LoadConfig(path string, flags *pflag.FlagSet) (Config, error) {
	config, err := ReadConfig(path)
	if err != nil {
		return Config{}, err
	}
	over := viper.New()
	for _, key := range configKeys() {
		if value := os.Getenv("WCAD_" + strings.ToUpper(key)); value != "" {
			over.Set(key, value)
		}
		if flags != nil && flags.Changed(strings.ReplaceAll(key, "_", "-")) {
			over.Set(key, flags.Lookup(strings.ReplaceAll(key, "_", "-")).Value.String())
		}
	}
	if err := decode(over, &config); err != nil {
		return Config{}, fmt.Errorf("a flag or a WCAD_ variable: %w", err)
	}
	if err := config.check(); err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}
	return config, nil
}

// ReadConfig reads the file alone, with no variable or flag over it.
func ReadConfig(path string) (Config, error) {
	text, err := textfile.Read(path, 1<<20)
	if err != nil {
		return Config{}, err
	}
	file, config := viper.New(), defaults()
	file.SetConfigType("yaml")
	if err = file.ReadConfig(bytes.NewReader(text)); err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	}
	for _, key := range slices.Sorted(slices.Values(file.AllKeys())) {
		if !slices.Contains(configKeys(), key) {
			return Config{}, fmt.Errorf("%s: unknown key %q", path, key)
		}
	}
	if err = decode(file, &config); err == nil {
		err = config.resolve(filepath.Dir(path))
	}
	if err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}
	return config, nil
}

func decode(v *viper.Viper, into *Config) error {
	err := v.UnmarshalExact(into, func(c *mapstructure.DecoderConfig) {
		c.ZeroFields = true // a list replaces the one before
		c.DecodeHook = mapstructure.ComposeDecodeHookFunc(refuseGuesses,
			mapstructure.StringToTimeDurationHookFunc(), mapstructure.TextUnmarshallerHookFunc(), mapstructure.StringToSliceHookFunc(","))
	})
	if first, ok := errors.AsType[*mapstructure.DecodeError](err); ok {
		return first
	}
	return err
}

// refuseGuesses stops the decoder from reading 24 as nanoseconds, or 1.5 as 1.
func refuseGuesses(from, to reflect.Type, value any) (any, error) {
	switch {
	case to == reflect.TypeFor[time.Duration]() && from.Kind() != reflect.String:
		return nil, errors.New("needs a unit, as in 90s, 30m or 24h")
	case to.Kind() == reflect.Int && (from.Kind() == reflect.Float64 || from.Kind() == reflect.Bool):
		return nil, errors.New("must be a whole number")
	}
	return value, nil
}

func (c *Config) resolve(dir string) error {
	paths := []*string{&c.Database, &c.DatabasePassword, &c.LogMirror, &c.SoftHSMConf, &c.TLSCertificate, &c.TLSKey}
	for i := range c.Root {
		paths = append(paths, &c.Root[i])
	}
	for i := range c.SCITTIssuers {
		paths = append(paths, &c.SCITTIssuers[i].Key)
	}
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) && !strings.Contains(*path, "://") && !strings.HasPrefix(*path, "vault:") {
			*path = filepath.Join(dir, *path)
		}
	}
	if c.Keystore == "" {
		return nil
	}
	uri, err := keystore.ParseURI(c.Keystore)
	if err != nil {
		return fmt.Errorf("keystore: %w", err)
	}
	c.Keystore = uri.RelativeTo(dir).String()
	return nil
}

func (c *Config) check() error {
	for _, required := range []struct {
		key string
		set bool
	}{
		{"root", len(c.Root) > 0}, {"database", c.Database != ""}, {"log_mirror", c.LogMirror != ""},
		{"keystore", c.Keystore != ""}, {"public_url", c.PublicURL != ""},
	} {
		if !required.set {
			return fmt.Errorf("%s is not set", required.key)
		}
	}
	switch {
	case (c.TLSCertificate == "") != (c.TLSKey == ""):
		return errors.New("tls_certificate and tls_key go together")
	case c.TLSValidity < 2*time.Second:
		return errors.New("tls_validity must be a duration such as 168h")
	case c.ValidityDays < 1 || c.ValidityDays > 365:
		return errors.New("validity_days must be from 1 to 365")
	case c.Approvals < 1 || c.MaxConnections < 1 || c.EnrolRate <= 0 || c.PublicRate <= 0:
		return errors.New("approvals, max_connections, enrol_rate and public_rate must be positive")
	case c.ACMEValidity < 10*time.Minute || c.ACMEValidity > acme.MaxValidity:
		return errors.New("acme_validity must be from 10m to 720h")
	case min(c.ACMEHTTPPort, c.ACMETLSPort) < 1 || max(c.ACMEHTTPPort, c.ACMETLSPort) > 65535:
		return errors.New("acme_http_port and acme_tls_port must be from 1 to 65535")
	case c.LogFormat != "text" && c.LogFormat != "json":
		return errors.New("log_format must be text or json")
	}
	return checkAPIURL(c.URL)
}

func checkAPIURL(address string) error {
	if u, err := url.Parse(address); address != "" && (err != nil || u.Scheme != "https" || u.Hostname() == "") {
		return errors.New("url must have the form https://HOST[:PORT]")
	}
	return nil
}

// APIURL returns the address at which clients reach the API.
func (c Config) APIURL() string {
	if c.URL != "" {
		return c.URL
	}
	return "https://" + reachable(c.Listen)
}

// CA returns the CA's part of the settings. If softhsm2_conf is set, it also
// points the process at that file, as SoftHSM2 reads only the environment.
func (c Config) CA(log *slog.Logger) (ca.Config, error) {
	roots, err := pki.ReadWCAs(c.Root...)
	if err == nil && c.SoftHSMConf != "" {
		err = os.Setenv("SOFTHSM2_CONF", c.SoftHSMConf)
	}
	return ca.Config{
		Database: c.Database, DatabasePassword: c.DatabasePassword, MirrorDir: c.LogMirror,
		Keystore: c.Keystore, AllowVault: c.AllowVault, Sessions: c.Sessions,
		Roots: roots, PublicURL: c.PublicURL,
		Approvals: c.Approvals, Validity: time.Duration(c.ValidityDays) * 24 * time.Hour, MaxPending: c.MaxPending,
		CRLValidity: c.CRLValidity, OCSPValidity: c.OCSPValidity, HTTPMaxAge: c.HTTPMaxAge,
		Logger: log,
	}, err
}

// Logger returns the logger that the settings ask for, writing to standard error.
func (c Config) Logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: c.LogLevel}
	if c.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
