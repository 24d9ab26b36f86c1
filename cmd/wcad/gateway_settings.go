package main

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/warrant"
)

// The files of a layer's folder that belong to the command.
const (
	gatewayConfigFile  = "gateway.yaml"
	gatewayLastRunFile = "last-run.yaml"
	gatewayKeyFile     = "layer.key"
	gatewayURLFile     = "url"
)

// gatewaySettings are gateway.yaml. Each key but version and routes is also a flag.
type gatewaySettings struct {
	Version int    `yaml:"version"`
	Listen  string `yaml:"listen"`
	WAL     int    `yaml:"wal"`

	MetricsListen string `yaml:"metrics_listen,omitempty"`

	Root         oneOrMore     `yaml:"root,omitempty"`
	PublicURL    oneOrMore     `yaml:"public_url,omitempty"`
	Strict       bool          `yaml:"strict"`
	StatusMaxAge time.Duration `yaml:"status_max_age"`

	TLSCert    string `yaml:"tls_cert,omitempty"`
	TLSKey     string `yaml:"tls_key,omitempty"`
	ClientCert string `yaml:"client_cert,omitempty"`
	ClientKey  string `yaml:"client_key,omitempty"`
	SourceCA   string `yaml:"source_ca,omitempty"`

	AnchorURL      string        `yaml:"anchor_url,omitempty"`
	AnchorIssuer   string        `yaml:"anchor_issuer,omitempty"`
	AnchorKey      string        `yaml:"anchor_key,omitempty"`
	AnchorLogKey   string        `yaml:"anchor_log_key,omitempty"`
	AnchorInterval time.Duration `yaml:"anchor_interval"`
	AnchorPatience time.Duration `yaml:"anchor_patience"`

	Profile         string `yaml:"profile,omitempty"`
	AssurancePolicy string `yaml:"assurance_policy,omitempty"`
	AssuranceKey    string `yaml:"assurance_key,omitempty"`

	Retention   time.Duration `yaml:"retention"`
	SegmentSize int64         `yaml:"segment_size"`
	MaxSkew     time.Duration `yaml:"max_skew"`
	Timeout     time.Duration `yaml:"timeout"`
	MaxCalls    int           `yaml:"max_calls"`

	Policy       string    `yaml:"policy,omitempty"`
	Faults       string    `yaml:"faults,omitempty"`
	Seed         string    `yaml:"seed,omitempty"`
	Card         oneOrMore `yaml:"card,omitempty"`
	RequireCards bool      `yaml:"require_cards,omitempty"`
	Label        oneOrMore `yaml:"label,omitempty"`
	ReceiptKey   string    `yaml:"receipt_key,omitempty"`

	Mitigation string          `yaml:"mitigation,omitempty"`
	Routes     []routeSettings `yaml:"routes"`
}

type routeSettings struct {
	SourceID   string             `yaml:"source_id"`
	URL        string             `yaml:"url"`
	WAL        *provenance.Level  `yaml:"wal,omitempty"`
	MCP        bool               `yaml:"mcp,omitempty"`
	Standing   map[string]float64 `yaml:"standing,omitempty"`
	Mitigation string             `yaml:"mitigation,omitempty"`
	Reads      *oneOrMore         `yaml:"reads,omitempty"` // an empty list differs from none
	Upstream   oneOrMore          `yaml:"upstream,omitempty"`
}

// oneOrMore is a list that may be written as its only item.
type oneOrMore []string

func (l *oneOrMore) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		*l = oneOrMore{node.Value}
		return nil
	}
	return node.Decode((*[]string)(l))
}

// gatewayFlags gather a layer's settings from flags, variables and its file.
type gatewayFlags struct {
	gatewaySettings
	dir, file         string
	routes, mcpRoutes []string
	limits            warrant.Limits
}

func layerDirFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "dir", "", "the layer's `folder`")
	layerSetting(cmd, "dir")
}

func (f *gatewayFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	layerDirFlag(cmd, &f.dir)
	required(cmd, "dir")
	flags.StringVar(&f.file, "config", "", "the settings `file` (default DIR/"+gatewayConfigFile+", if it is there)")
	flags.StringVar(&f.Listen, "listen", "127.0.0.1:8470", "the `HOST:PORT` for agents; port 0 picks a free one")
	flags.StringVar(&f.MetricsListen, "metrics-listen", "", "the `HOST:PORT` for /metrics, /healthz and /readyz")
	flags.IntVar(&f.WAL, "wal", 2, "the `level`, 0 to 3, of routes that name none")
	flags.StringArrayVar(&f.routes, "route", nil, "a source and its address, as `SOURCE_ID=URL`; may be repeated")
	flags.StringArrayVar(&f.mcpRoutes, "mcp-route", nil, "the same for a wrapped MCP server, as `SOURCE_ID=URL`")
	flags.StringVar(&f.Mitigation, "mitigation", "", "for routes that name none: read-only, zero-warrant or review")

	flags.StringArrayVar((*[]string)(&f.Root), "root", nil, "a root.json `file` to trust; repeat it during a rollover")
	flags.StringSliceVar((*[]string)(&f.PublicURL), "public-url", nil, "the public `address` of the CA, or of a replica; may be repeated")
	flags.BoolVar(&f.Strict, "strict", false, "accept only OCSP answers signed for this very question, and no CRL")
	flags.DurationVar(&f.StatusMaxAge, "status-max-age", 5*time.Minute, "how long a good status is remembered while the feed is silent; at most 24h")

	flags.StringVar(&f.TLSCert, "tls-cert", "", "serve agents over TLS, with this PEM `file`")
	flags.StringVar(&f.TLSKey, "tls-key", "", "the key `file` of --tls-cert")
	flags.StringVar(&f.ClientCert, "client-cert", "", "the PEM `file` that the layer shows to sources, for mTLS")
	flags.StringVar(&f.ClientKey, "client-key", "", "the key `file` of --client-cert")
	flags.StringVar(&f.SourceCA, "source-ca", "", "a PEM `file` of CAs for sources' TLS certificates (default the system's)")

	flags.StringVar(&f.AnchorURL, "anchor-url", "", "anchor the log in the SCITT service at this `URL`")
	flags.StringVar(&f.AnchorIssuer, "anchor-issuer", "", "the layer's `name` at that service")
	flags.StringVar(&f.AnchorKey, "anchor-key", "", "the key that signs heads: a file, or a pkcs11: or vault: `URI` (default DIR/"+gatewayKeyFile+")")
	flags.StringVar(&f.AnchorLogKey, "anchor-log-key", "", "the service's public key, in a PEM `file`, unless the root has certified it")
	flags.DurationVar(&f.AnchorInterval, "anchor-interval", time.Minute, "how often news in the log is anchored")
	flags.DurationVar(&f.AnchorPatience, "anchor-patience", 15*time.Minute, "how long anchoring may fail before WAL-3 routes refuse calls")

	flags.StringVar(&f.Profile, "profile", "", "enforce an assurance profile: relaxed, standard or regulated; off stops the last one")
	flags.StringVar(&f.AssurancePolicy, "assurance-policy", "", "a `file` of thresholds, workflows, specifications and agreements")
	flags.StringVar(&f.AssuranceKey, "assurance-key", "", "the key that signs the layer's tokens: a file, or a pkcs11: or vault: `URI` (default DIR/"+assuranceKeyFile+")")

	flags.DurationVar(&f.Retention, "retention", 0, "delete segments older than this, such as 2160h (default never)")
	flags.Int64Var(&f.SegmentSize, "segment-size", 64<<20, "start a new segment after this many `bytes`")
	flags.DurationVar(&f.MaxSkew, "max-skew", 5*time.Minute, "how far a signed timestamp may be from the layer's clock")
	flags.DurationVar(&f.Timeout, "timeout", 30*time.Second, "how long a source has to answer")
	flags.IntVar(&f.MaxCalls, "max-calls", 256, "how many calls may be in progress; one agent gets at most half")
	f.addRuleFlags(cmd)
	limitFlags(cmd, &f.limits)
	settings(cmd, "root", "public-url")
	layerSetting(cmd, "config", "listen", "metrics-listen", "anchor-url", "anchor-issuer", "anchor-key")
}

// load returns the file's settings, with the flags and variables over them.
func (f *gatewayFlags) load(cmd *cobra.Command, defaultFile string) (gatewaySettings, error) {
	given, s := f.gatewaySettings, f.gatewaySettings
	path := cmp.Or(f.file, filepath.Join(f.dir, defaultFile))
	if err := s.read(path); err != nil && (f.file != "" || !errors.Is(err, fs.ErrNotExist)) {
		return s, err
	}
	given.resolve(".")
	from, to := reflect.ValueOf(given), reflect.ValueOf(&s).Elem()
	for i := range to.NumField() {
		key, _, _ := strings.Cut(to.Type().Field(i).Tag.Get("yaml"), ",")
		if cmd.Flags().Changed(strings.ReplaceAll(key, "_", "-")) {
			to.Field(i).Set(from.Field(i))
		}
	}
	inFile := len(s.Routes)
	for i, typed := range slices.Concat(f.routes, f.mcpRoutes) {
		name, address, ok := strings.Cut(typed, "=")
		id, err := warrant.ParseSourceID(name)
		if !ok || err != nil {
			return s, errors.New("a route is SOURCE_ID=URL, as in urn:wca:source:drugs=http://127.0.0.1:8471")
		}
		at := slices.IndexFunc(s.Routes[:inFile], func(r routeSettings) bool {
			other, _ := warrant.ParseSourceID(r.SourceID) // reported later
			return other == id
		})
		if at < 0 {
			at, s.Routes = len(s.Routes), append(s.Routes, routeSettings{SourceID: string(id)})
		}
		s.Routes[at].URL, s.Routes[at].MCP = address, s.Routes[at].MCP || i >= len(f.routes)
	}
	return s, nil
}

// resolve makes the paths absolute.
func (s *gatewaySettings) resolve(dir string) {
	absolute := func(paths ...*string) {
		for _, path := range paths {
			if full, err := filepath.Abs(filepath.Join(dir, *path)); *path != "" && !filepath.IsAbs(*path) && err == nil {
				*path = full
			}
		}
	}
	absolute(&s.TLSCert, &s.TLSKey, &s.ClientCert, &s.ClientKey, &s.SourceCA, &s.AnchorLogKey, &s.AssurancePolicy, &s.Policy)
	for _, key := range []*string{&s.AnchorKey, &s.AssuranceKey, &s.ReceiptKey} {
		if !strings.Contains(*key, ":") { // or it is a URI
			absolute(key)
		}
	}
	s.Root, s.Card = slices.Clone(s.Root), slices.Clone(s.Card)
	for i := range s.Root {
		absolute(&s.Root[i])
	}
	for i, text := range s.Card {
		if c, ok := parseCardSetting(text); ok {
			if absolute(&c.file); !c.keyless() {
				absolute(&c.signer)
			}
			s.Card[i] = c.agent + "=" + c.file + "," + c.signer
		}
	}
}

func (r routeSettings) route(defaultMitigation string, layer provenance.Level) (route provenance.Route, err error) {
	route = provenance.Route{URL: r.URL, Level: r.WAL, MCP: r.MCP, Mitigation: provenance.Mitigation(r.Mitigation)}
	if route.Mitigation == "" && *cmp.Or(r.WAL, &layer) != provenance.WAL0 {
		route.Mitigation = provenance.Mitigation(defaultMitigation)
	}
	if route.SourceID, err = warrant.ParseSourceID(r.SourceID); err != nil {
		return route, err
	}
	if r.Reads != nil {
		route.Reads = append([]string{}, *r.Reads...)
	}
	route.Standing = make(map[warrant.Domain]float64)
	for name, standing := range r.Standing {
		domain, err := warrant.ParseDomain(name)
		if err != nil {
			return route, err
		}
		route.Standing[domain] = standing
	}
	for _, name := range r.Upstream {
		upstream, err := warrant.ParseSourceID(name)
		if err != nil {
			return route, err
		}
		route.Upstream = append(route.Upstream, upstream)
	}
	return route, nil
}
