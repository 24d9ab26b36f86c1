package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/card"
	"github.com/warrant-ca/wcad/warrant"
)

// addRuleFlags adds the gateway's flags for policy, faults and cards.
func (s *gatewaySettings) addRuleFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&s.Policy, "policy", "", "decide every call by the rules in this TOML `file`")
	flags.StringVar(&s.Faults, "faults", "", "inject faults, at `RATES` per million such as timeout=1000,drop=0,corrupt=0,latency=50000")
	flags.StringVar(&s.Seed, "seed", "", "draw every run's faults from this `number` (default a new one for each run)")
	flags.StringArrayVar((*[]string)(&s.Card), "card", nil, "enforce a card, as `AGENT_ID=FILE,KEY_FILE` or, if keyless, AGENT_ID=FILE,SPIFFE_ID; may be repeated")
	flags.BoolVar(&s.RequireCards, "require-cards", false, "refuse agents that have no card")
	flags.StringArrayVar((*[]string)(&s.Label), "label", nil, "what a route is to cards, as `SOURCE[/TOOLS]=INPUT[,internal|public][,authority]`; may be repeated")
	flags.StringVar(&s.ReceiptKey, "receipt-key", "", "the key that signs receipts: a file, or a pkcs11: or vault: `URI` (default DIR/"+gatewayKeyFile+")")
}

// A cardSetting is AGENT_ID=FILE,SIGNER.
type cardSetting struct{ agent, file, signer string }

func parseCardSetting(text string) (c cardSetting, ok bool) {
	c.agent, text, _ = strings.Cut(text, "=")
	c.file, c.signer, _ = strings.Cut(text, ",")
	c = cardSetting{strings.TrimSpace(c.agent), strings.TrimSpace(c.file), strings.TrimSpace(c.signer)}
	return c, c.agent != "" && c.file != "" && c.signer != ""
}

func (c cardSetting) keyless() bool { return strings.HasPrefix(c.signer, "spiffe://") }

// rules reads the policy and verifies the cards. The receipts' key is open until done is called.
func (s gatewaySettings) rules(cmd *cobra.Command, config *provenance.Config) (done func() error, err error) {
	done, r := func() error { return nil }, &config.Rules
	if s.Policy != "" || cmd.Flags().Changed("policy") { // an unset variable must not mean no policy
		if r.Policy, err = readPolicy(s.Policy); err != nil {
			return nil, err
		}
	}
	if s.Seed != "" {
		seed, err := strconv.ParseUint(s.Seed, 10, 64)
		if r.Seed = &seed; err != nil {
			return nil, errors.New("a seed is a whole number of at most 64 bits")
		}
	}
	if r.Faults, err = parseFaults(s.Faults); err != nil {
		return nil, err
	}
	for _, text := range s.Label {
		label, err := parseLabel(text)
		if err != nil {
			return nil, fmt.Errorf("the label %.100q: %w", text, err)
		}
		r.Labels = append(r.Labels, label)
	}
	if r.RequireCards = s.RequireCards; len(s.Card) == 0 {
		return done, nil
	}
	if r.Cards, err = s.cards(cmd, config.Dir); err != nil {
		return nil, err
	}
	key, err := openKey(cmd, cmp.Or(s.ReceiptKey, filepath.Join(config.Dir, gatewayKeyFile)), nil)
	if err != nil {
		return nil, fmt.Errorf("the key that signs receipts: %w; wcad gateway key makes one", err)
	}
	r.ReceiptKey = key.Signer()
	return key.Close, nil
}

func (s gatewaySettings) cards(cmd *cobra.Command, dir string) (map[string]*card.Card, error) {
	agents, err := provenance.Principals(dir)
	if err != nil {
		return nil, err
	}
	cards := map[string]*card.Card{}
	for _, text := range s.Card {
		c, ok := parseCardSetting(text)
		whose := cardTrust{key: c.signer}
		switch {
		case !ok:
			return nil, errors.New("a card is AGENT_ID=FILE,KEY_FILE or, if it is keyless, AGENT_ID=FILE,SPIFFE_ID")
		case cards[c.agent] != nil:
			return nil, fmt.Errorf("%s has two cards", c.agent)
		case !slices.ContainsFunc(agents, func(p provenance.Principal) bool { return p.ID == c.agent && p.Role == provenance.RoleAgent }):
			// A mistyped id would leave the agent that was meant with no rules.
			return nil, fmt.Errorf("a card is for %.255q, which is not an agent of this layer; see wcad gateway agent add", c.agent)
		case c.keyless():
			whose = cardTrust{identity: c.signer, roots: s.Root}
		}
		trust, err := whose.read()
		if err == nil {
			cards[c.agent], err = readCard(cmd, c.file, trust)
		}
		if err != nil {
			return nil, fmt.Errorf("the card of %s: %w", c.agent, err)
		}
	}
	return cards, nil
}

func parseFaults(text string) (rates provenance.FaultRates, _ error) {
	fields := map[string]*uint32{"timeout": &rates.Timeout, "drop": &rates.Drop, "corrupt": &rates.Corrupt, "latency": &rates.Latency}
	for part := range strings.FieldsFuncSeq(text, func(c rune) bool { return c == ',' || c == ' ' }) {
		name, value, _ := strings.Cut(part, "=")
		rate, err := strconv.ParseUint(value, 10, 32)
		if fields[name] == nil || err != nil {
			return rates, fmt.Errorf("%.40q is not a fault's rate; give timeout, drop, corrupt or latency, each once, as in drop=1000", part)
		}
		*fields[name], fields[name] = uint32(rate), nil
	}
	return rates, nil
}

func parseLabel(text string) (l provenance.Label, err error) {
	target, value, ok := strings.Cut(text, "=")
	source, tools, narrowed := strings.Cut(strings.TrimSpace(target), "/")
	if l.SourceID, err = warrant.ParseSourceID(source); !ok || err != nil || narrowed && tools == "" {
		return l, errors.New("it must be SOURCE[/TOOLS]=INPUT[,internal|public][,authority]")
	}
	words := strings.Split(strings.ToLower(strings.ReplaceAll(value, " ", "")), ",")
	l.Tools, l.Input = tools, words[0]
	for _, word := range words[1:] {
		switch {
		case word == "authority":
			l.NeedsAuthority = true
		case l.Sink == "" && word != "":
			l.Sink = word
		default:
			return l, errors.New("it can name one sink")
		}
	}
	return l, nil
}
