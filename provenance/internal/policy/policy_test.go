package policy

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/internal/vectors"
)

func verdicts(t *testing.T, file []byte, tools ...string) string {
	p, err := Parse(file)
	if err != nil {
		t.Fatal(err)
	}
	if want := fmt.Sprintf("%x", sha256.Sum256(file)); p.Digest() != want {
		t.Errorf("the digest is not that of the file's bytes")
	}
	var all []string
	h := History{}
	for _, tool := range tools {
		d := p.Decide(tool, h)
		h.Count(d.Budgets)
		all = append(all, string(d.Verdict))
	}
	return strings.Join(all, " ")
}

func TestTheReferencePoliciesDecideAsTheirCommentsSay(t *testing.T) {
	tools := []string{"clawdbot.lookup", "ClawdBot.Lookup", "clawdbot.a.b", "research.a.b", "other"}
	for name, want := range map[string]string{
		"policy.toml":                         "allow allow allow allow allow",
		"fixtures/policy_allow_all.toml":      "allow allow allow allow allow",
		"fixtures/policy_clawdbot_block.toml": "allow block allow phantom allow",
	} {
		file := vectors.Read(t, "cogitator/"+name)
		windows := []byte("\ufeff" + strings.ReplaceAll(string(file), "\n", "\r\n"))
		if got := verdicts(t, file, tools...); got != want || verdicts(t, windows, tools...) != want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestTheFirstMatchWinsAndBlockedCallsCount(t *testing.T) {
	got := verdicts(t, []byte(`schema_version = 1
rules = [
  {id = "quote", tool_pattern = "t.quote", verdict = "allow"},
  {id = "sell", tool_pattern = "t.sell", verdict = "block"},
  {id = "budget", tool_pattern = "t.*", verdict = "phantom", history_tool_pattern = "t.**", history_max_calls = 2},
]`), "t.sell", "t.buy", "t.buy", "t.quote", "t.\nbuy")
	if got != "block allow phantom allow phantom" {
		t.Error(got)
	}
}

func TestAMistypedPolicyIsRefused(t *testing.T) {
	const head = "schema_version = 1\n[[rules]]\nid = 'a'\n"
	const whole = head + "tool_pattern = 'x'\nverdict = 'block'\n"
	for text, want := range map[string]string{
		"":                               "schema_version",
		"schema_version = 2":             "schema_version",
		"schema_version = ":              "line 1",
		whole + "histroy_max_calls = 1":  "line 6: unknown key",
		whole + "history_max_calls = 1":  "go together",
		whole + "history_max_calls = -1": "negative",
		whole + whole[19:]:               "used twice",
		head + "verdict = 'block'":       "needs a tool_pattern",
		head + "tool_pattern = 'x'":      "allow, block or phantom",
		strings.Repeat("#", MaxSize+1):   "at most",
		strings.Replace(whole, "'x'", "'urn:wca:source:x'", 1): "match nothing",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: got %v, want %q", text, err, want)
		}
	}
}

func TestRulesThatCanMatchNoToolAreFound(t *testing.T) {
	for pattern, idle := range map[string]bool{
		"mail": false, "Papers.read": false, "pap*.read": false, "*.read": false, "p**": false, "*": false,
		"mail.*": true, "papers": true, "p*": true, "paper.*": true,
	} {
		p, err := Parse(fmt.Appendf(nil, "schema_version = 1\nrules = [{id = 'a', tool_pattern = %q, verdict = 'block'}]", pattern))
		if err != nil || (p.Idle(map[string]bool{"mail": false, "papers": true}) != nil) != idle {
			t.Errorf("%s: %v", pattern, err)
		}
	}
}

func TestAPolicyThatWouldMisleadOrExhaustTheParserIsRefused(t *testing.T) {
	const start = "schema_version = 1\n[[rules]]\nid = 'a'\ntool_pattern = '**'\nverdict = 'block'\n"
	for rest, want := range map[string]string{
		"Verdict = 'allow'": `unknown key "Verdict"`,
		"[[Rules]]\nid = 'b'\ntool_pattern = 'x'\nverdict = 'allow'": `unknown key "Rules"`,
		"reason = " + strings.Repeat("[", 1_000_000):                 "nested too deeply",
		strings.Repeat("k = 1\n", 100_000):                           "more keys",
		"# caf\xe9":                                                  "line 6 is not UTF-8",
	} {
		if _, err := Parse([]byte(start + rest)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
