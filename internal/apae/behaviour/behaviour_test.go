package behaviour

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// firewall is the draft's example.
const firewall = `{
  "spec_version": "1.0",
  "agent_id": "spiffe://example.com/agent/firewall",
  "allowed_actions": ["update_rules", "read_config", "report"],
  "constraints": {"max_actions_per_minute": 60, "forbidden_targets": ["core-router-*"], "require_checkpoint_before": ["update_rules"]},
  "verification_frequency": "continuous"
}`

func parse(text string) (*Spec, error) { return ParseSpec(Must(jws.ParseDocument([]byte(text)))) }

// task is a token from so many seconds after noon.
func task(id, action string, second int64, ext string) *ect.Token {
	noon := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC).Unix()
	return Must(ect.Parse(fmt.Sprintf(`{"jti":%q,"exec_act":%q,"iat":%d,"ext":{%s}}`, id, action, noon+second, ext)))
}

func TestTheDraftsComplianceChecksComeOut(t *testing.T) {
	for want, tokens := range map[string][]*ect.Token{
		`["latest-agent-ect-uuid"] {"apae.compliance_status":"passing","apae.violations":[],"apae.spec_version":"1.0","apae.window":"2026-03-01T12:00:00Z/PT1H"}`: {
			task("c", ect.Checkpoint, 0, ""), task("u", "update_rules", 10, `"target":"edge-1"`), task("latest-agent-ect-uuid", "report", 3600, ""),
		},
		`["offending-ect-uuid"] {"apae.compliance_status":"failing","apae.violations":[{"rule":"require_checkpoint_before","action":"update_rules","ect":"offending-ect-uuid",` +
			`"description":"update_rules at 12:03:15 has no preceding atd:checkpoint within 10s"}],"apae.spec_version":"1.0","apae.window":"2026-03-01T12:00:00Z/PT1H"}`: {
			task("c", ect.Checkpoint, 0, ""), task("offending-ect-uuid", "update_rules", 195, ""), task("r", "report", 3600, ""),
		},
	} {
		claims := Must(parse(firewall)).Audit(tokens, CheckpointWindow)
		claims.Ext.Subject = "" // ours
		if got := fmt.Sprintf("%s %s", Must(json.Marshal(claims.Parents)), Must(json.Marshal(claims.Ext))); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestEachRuleCatchesItsBreachAndNoMore(t *testing.T) {
	sixty := slices.Repeat([]*ect.Token{task("r", "report", 30, "")}, 60)
	for name, c := range map[string]struct {
		tokens []*ect.Token
		want   string
	}{
		"another action":       {[]*ect.Token{task("x", "reboot", 0, "")}, "allowed_actions"},
		"a made-up atd action": {[]*ect.Token{task("x", "atd:reboot", 0, "")}, "allowed_actions"},
		"sixty":                {sixty, ""},
		"the 61st":             {append(slices.Clip(sixty), task("x", "report", 89, "")), "max_actions_per_minute"},
		"a minute later":       {append(slices.Clip(sixty), task("x", "report", 90, "")), ""},
		"a nested target":      {[]*ect.Token{task("x", "report", 0, `"on":{"hosts":["edge","CORE-router-7"]}`)}, "forbidden_targets"},
		"a look-alike":         {[]*ect.Token{task("x", "report", 0, `"target":"not-core-router-7"`)}, ""},
		"a late checkpoint":    {[]*ect.Token{task("c", ect.Checkpoint, 1, ""), task("x", "update_rules", 0, "")}, "require_checkpoint_before"},
		"out of order":         {[]*ect.Token{task("x", "update_rules", 1, ""), task("c", ect.Checkpoint, 0, "")}, ""},
	} {
		var rules []string
		for _, v := range Must(parse(firewall)).Audit(c.tokens, CheckpointWindow).Ext.Violations {
			rules = append(rules, v.Rule)
		}
		if got := strings.Join(rules, " "); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestAMistakeInASpecificationIsRefused(t *testing.T) {
	for right, wrong := range map[string]string{"forbidden_targets": "forbidden_target", `"1.0"`: `"one"`, "60": "0", "continuous": "often", `"spiffe://example.com/agent/firewall"`: `""`} {
		if _, err := parse(strings.Replace(firewall, right, wrong, 1)); err == nil {
			t.Errorf("%s was taken", wrong)
		}
	}
}

func TestASignatureCoversTheContentAndNotItsLayout(t *testing.T) {
	key := NewKey()
	signed := string(Must(Must(jws.ParseDocument([]byte(firewall))).Sign(key)))
	for text, want := range map[string]bool{signed: true, strings.ReplaceAll(signed, "\n", "\r\n "): true, strings.Replace(signed, ": 60", ": 61", 1): false, firewall: false} {
		if d := Must(jws.ParseDocument([]byte(text))); d.SignedBy(PublicKey(key)) != want || d.SignedBy(PublicKey(NewKey())) {
			t.Errorf("want %v for %s", want, text)
		}
	}
	if !(&Spec{Version: "1.10"}).NewerThan("1.9") || (&Spec{Version: "1.9"}).NewerThan("1.9") {
		t.Error("versions compare as text")
	}
}
