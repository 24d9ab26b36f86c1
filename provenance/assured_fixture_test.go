package provenance

import (
	"bytes"
	"crypto"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	carol    = "urn:agent:carol"
	operator = "operator"
)

// A realm is a world with an assurance profile, whose clock moves only when told to.
type realm struct {
	*world
	folder      string
	operatorKey crypto.Signer
	keys        map[string]crypto.Signer
	workflow    string // that requests name
	serving     atomic.Pointer[Layer]
}

func unopenedRealm(w *world) *realm {
	r := &realm{world: w, folder: w.t.TempDir(), operatorKey: NewKey(), keys: map[string]crypto.Signer{}}
	start := time.Now()
	w.config.Trust.Now = func() time.Time { return start.Add(time.Duration(w.clock.Load())) }
	r.save("operator.jwks", string(Must(jws.MarshalKeys(PublicKey(r.operatorKey)))))
	w.config.Assurance = &assurance.Config{PolicyFile: filepath.Join(r.folder, "policy.json"), Key: newEd25519()}
	return r
}

// newRealm takes the policy's members, and the specifications that it is to list.
func newRealm(t *testing.T, profile assurance.Profile, members string, specs ...string) *realm {
	r := unopenedRealm(unopened(t, t.TempDir()))
	r.setPolicy(profile, members, specs...)
	r.start()
	return r
}

func (r *realm) start() {
	r.open()
	r.serving.Store(r.layer)
	r.t.Cleanup(func() { Check(r.t, r.layer.Close()) })
}

func (r *realm) save(name, text string) {
	Check(r.t, os.WriteFile(filepath.Join(r.folder, name), []byte(text), 0o600))
}

func signDocument(text string, keys ...crypto.Signer) string {
	for _, key := range keys {
		text = string(Must(Must(jws.ParseDocument([]byte(text))).Sign(key)))
	}
	return text
}

func (r *realm) setPolicy(profile assurance.Profile, members string, specs ...string) {
	names := []string{}
	for i, spec := range specs {
		names = append(names, fmt.Sprint(i, ".json"))
		r.save(names[i], signDocument(spec, r.operatorKey))
	}
	r.config.Assurance.Profile = profile
	r.save("policy.json", fmt.Sprintf(`{"version":1,"operator_keys":["operator.jwks"],"specifications":%s%s}`, Must(json.Marshal(names)), strings.TrimSuffix(","+members, ",")))
}

// specFor allows reads, writes after a checkpoint, and summaries, away from the core routers.
func specFor(agent, frequency string) string {
	return fmt.Sprintf(`{"spec_version":"1.0","agent_id":%q,"allowed_actions":["GET","PUT","summarise"],"verification_frequency":%q,
		"constraints":{"max_actions_per_minute":20,"forbidden_targets":["core-router-*"],"require_checkpoint_before":["PUT"]}}`, agent, frequency)
}

// bearer registers an agent, with a key, or the operator.
func (r *realm) bearer(id string) string {
	if strings.HasPrefix(id, operator) {
		return r.token(id, RoleReviewer)
	}
	if r.keys[id] == nil {
		r.keys[id] = newEd25519()
	}
	if r.tokens[id] == "" {
		r.tokens[id] = Must(AddPrincipal(r.config.Dir, Principal{ID: id, Role: RoleAgent, Key: PublicKey(r.keys[id])}))
	}
	return r.tokens[id]
}

func (r *realm) time() time.Time { return r.config.Trust.Now() }

// An answer is the layer's, over HTTP.
type answer struct {
	*httptest.ResponseRecorder
	t testing.TB
}

func (r *realm) http(who, method, path string, body []byte, tokens ...string) answer {
	out, request := httptest.NewRecorder(), httptest.NewRequest(method, path, bytes.NewReader(body))
	request.Header.Set("Authorization", "Bearer "+r.bearer(who))
	request.Header["Execution-Context"] = tokens
	r.layer.ServeHTTP(out, request)
	return answer{out, r.t}
}

func (a answer) problem() (p httpd.Problem) {
	if a.Code != http.StatusOK {
		Check(a.t, json.Unmarshal(a.Body.Bytes(), &p))
	}
	return p
}

func (a answer) refused(status int, reason warrant.Reason) answer {
	if a.t.Helper(); a.Code != status || a.problem().Reason != string(reason) {
		a.t.Fatalf("got %d %.300s, want %d %s", a.Code, a.Body, status, reason)
	}
	return a
}

func (a answer) ok() answer { a.t.Helper(); return a.refused(http.StatusOK, "") }

func decoded[T any](a answer) (value T) {
	a.t.Helper()
	Check(a.t, json.Unmarshal(a.ok().Body.Bytes(), &value))
	return value
}

// token returns the token in a good answer.
func (a answer) token() string { a.t.Helper(); return decoded[apae.Issued](a).Token }

func (r *realm) askOf(agent string, source warrant.SourceID, query string, parents ...string) answer {
	request := NewRequest(source, []byte(query))
	if request.Workflow = r.workflow; r.bearer(agent) != "" && r.config.Level == WAL3 {
		Check(r.t, request.Sign(agent, r.keys[agent], r.time()))
	}
	return r.http(agent, http.MethodPost, "/v1/call", Must(request.MarshalJSON()), parents...)
}

func (r *realm) ask(agent, query string, parents ...string) answer {
	return r.askOf(agent, search, query, parents...)
}

func (r *realm) get(who, path string) answer {
	return r.http(who, http.MethodGet, "/v1/assurance"+path, nil)
}

func (r *realm) put(who, path, format string, args ...any) answer {
	return r.http(who, http.MethodPost, "/v1/assurance"+path, fmt.Appendf(nil, format, args...))
}

func (r *realm) sign(task assurance.Task) string {
	r.bearer(task.Agent)
	return Must(task.Token(r.keys[task.Agent], r.time()))
}

func (r *realm) did(agent, action, ext string, parents ...string) string {
	return r.sign(assurance.Task{Agent: agent, Action: action, Ext: []byte(ext), Parents: parents})
}

func (r *realm) submit(agent string, tokens ...string) answer {
	return r.put(agent, "/tokens", "%s", Must(json.Marshal(apae.Submission{Workflow: r.workflow, Context: tokens})))
}

// recorded puts a task in the ledger.
func (r *realm) recorded(task assurance.Task) string {
	r.t.Helper()
	token := r.sign(task)
	r.submit(task.Agent, token).ok()
	return token
}

// wantScore asks as carol, who keeps out of trouble.
func (r *realm) wantScore(subject string, want float64) {
	r.t.Helper()
	if got := *decoded[apae.Issued](r.put(carol, "/assertions", `{"subject":%q}`, subject)).Claims.Ext.TrustScore; got != want {
		r.t.Fatalf("%s has the score %v, want %v", subject, got, want)
	}
}

// forge sends so many tokens that the agent's key did not sign.
func (r *realm) forge(agent string, times int) {
	r.t.Helper()
	for range times {
		r.submit(agent, Must(assurance.Task{Agent: agent, Action: "x"}.Token(NewKey(), r.time()))).refused(http.StatusForbidden, apae.BadTokenSignature)
	}
}

func (r *realm) decide(who string, approve bool) answer {
	r.t.Helper()
	holds := decoded[[]apae.Hold](r.get(who, "/holds"))
	if len(holds) != 1 {
		r.t.Fatalf("the holds are %+v", holds)
	}
	return r.put(who, "/decisions", `{"id":%q,"approve":%v,"reason":"ticket 17"}`, holds[0].ID, approve)
}

func (r *realm) archive() *apae.Archive {
	return Must(apae.ReadArchive(strings.NewReader(strings.Join(r.export(), "")), apae.Bar{Level: ect.L3, OwnLog: true}))
}

// verdicts returns the tokens in the log with an action.
func (r *realm) verdicts(action string) (found []*ect.Token) {
	for _, line := range r.export() {
		var context struct{ Assurance apae.Record }
		Check(r.t, json.Unmarshal(parseLine(line).Context, &context))
		for _, entry := range context.Assurance.Tokens {
			if entry.Token.Action == action {
				found = append(found, entry.Token)
			}
		}
	}
	return found
}

func claimsOf(token string) *ect.Token { return Must(ect.Parse(token)) }
