package provenance

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

func TestRelaxedRecordsAndEnforcesNothing(t *testing.T) {
	r := newRealm(t, assurance.Relaxed, "", specFor(alice, "continuous"))
	r.forge(alice, 5)
	r.ask(alice, "DELETE /core-router-1", fmt.Sprintf(`{"jti":%q,"exec_act":"reboot","iat":%d,"exp":%d}`, ect.NewID(), r.time().Unix(), r.time().Unix()+60)).ok()
	r.wantScore(alice, 0.5)
}

func TestStandardNeedsTheAgentsOwnRecentCheckpointBeforeAWrite(t *testing.T) {
	r := newRealm(t, assurance.Standard, "")
	r.recorded(assurance.Task{Agent: bob, Action: ect.Checkpoint})
	r.ask(alice, "PUT /page").refused(428, apae.CheckpointRequired)
	r.ask(alice, "PUT /page", r.did(alice, ect.Checkpoint, "")).ok()
	r.advance(11 * time.Second)
	r.ask(alice, "PUT /page").refused(428, apae.CheckpointRequired)

	r.setPolicy(assurance.Standard, `"consequential":["DELETE"]`)
	r.restart()
	r.ask(alice, "PUT /page").ok()
	r.ask(alice, "DELETE /page").refused(428, apae.CheckpointRequired)
}

func TestAnUnsignedCheckpointCountsOnlyAtL1(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"workflows":[{"name":"billing","agents":["*"]},
		{"name":"dev","agents":["*"],"checkpoints":true,"constraints":{"apae.assurance_profile":"relaxed"}}]`)
	r.workflow = "dev"
	r.ask(alice, "PUT /page").refused(428, apae.CheckpointRequired)
	r.ask(alice, "PUT /page", Must(assurance.Task{Agent: alice, Action: ect.Checkpoint}.Token(nil, r.time()))).ok()
	r.workflow = "billing"
	r.ask(alice, "PUT /page").refused(428, apae.CheckpointRequired)
}

func TestAGateIsApprovedDeniedOrTimedOut(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"critical":["GET /launch*"],"approval_timeout":"10m"`)
	held := func() { t.Helper(); r.ask(alice, "GET /launch").refused(423, apae.ApprovalPending) }
	held()
	r.restart()
	held()
	r.get(alice, "/holds").refused(403, WrongRole)
	hold := decoded[apae.Hold](r.decide(operator, true))
	if hold.Query != "GET /launch" || hold.Reviewer != operator || r.asked != 0 {
		t.Fatalf("got %+v after %d calls", hold, r.asked)
	}
	r.put(operator, "/decisions", `{"id":%q,"reason":"second thoughts"}`, hold.ID).refused(404, apae.NotFound)
	r.ask(alice, "GET /launch").ok()
	r.restart()

	held() // an approval serves once
	r.decide(operator, false).ok()
	r.ask(alice, "GET /launch").refused(403, apae.ApprovalDenied)
	r.advance(10 * time.Minute)

	held()
	r.advance(10 * time.Minute)
	r.ask(alice, "GET /launch").refused(403, apae.ApprovalTimedOut)

	held()
	r.decide(operator, true).ok()
	r.ask(alice, "GET /launch?all=1").refused(423, apae.ApprovalPending)
	r.ask(bob, "GET /launch").refused(423, apae.ApprovalPending)
	r.advance(10 * time.Minute)
	held() // and does not keep
}

func TestAGateHoldsForEachSpellingOfItsPath(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"critical":["GET /v1/launch"]`)
	for _, path := range []string{"/v1/launch/", "/v1//launch", "/v1;a/launch;b=c", "/V1/%6Caunch"} {
		r.ask(alice, "GET "+path).refused(423, apae.ApprovalPending)
	}
}

// lowTrustRule is the draft's example.
const lowTrustRule = `{"id":"r-low-trust","trigger":{"kind":"confidence_below","op":"lt","value":0.5,"input_ref":"apae.peer_trust_score"},
	"required_role":"operator:security","action":"escalate","allow_override":true,"override_action":"continue"}`

func TestLowTrustIsHeldForTheRoleThatTheRuleNames(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"constraints":{"apae.min_trust":0.7},"hitl":[`+lowTrustRule+`],"roles":{"operator:security":["operator-sec"]}`)
	r.ask(alice, "GET /page").refused(403, apae.LowTrust)
	r.forge(alice, 1)
	r.ask(alice, "GET /page").refused(423, apae.ApprovalPending)
	r.decide(operator, true).refused(403, WrongRole)
	r.decide("operator-sec", true).ok()
	r.ask(alice, "GET /page").ok()
}

func TestARunningWorkflowIsNeverDowngraded(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"workflows":[{"name":"billing","agents":["*alice"]},
		{"name":"dev","agents":["*alice"],"constraints":{"apae.assurance_profile":"urn:ietf:params:apae:profile:relaxed"}}]`)
	if got := fmt.Sprint(decoded[apae.Capabilities](r.get(alice, "")).Workflows[1]); got != "{dev relaxed urn:ietf:params:apae:profile:relaxed L1}" {
		t.Error(got)
	}
	task := assurance.Task{Agent: alice, Action: "bill", Workflow: ect.NewID()}
	r.recorded(task)
	call := r.ask(alice, "GET /page").token()

	r.workflow = "dev"
	r.ask(bob, "GET /page").refused(403, apae.UnknownWorkflow)
	r.ask(alice, "GET /page", call).refused(409, apae.ProfileDowngrade)
	r.submit(alice, r.sign(task)).refused(409, apae.ProfileDowngrade)
	r.submit(alice, r.sign(assurance.Task{Agent: alice, Action: "bill", Workflow: claimsOf(call).Workflow})).refused(409, apae.ProfileDowngrade)
	unsigned := r.ask(alice, "GET /page").token()
	laundered := r.recorded(assurance.Task{Agent: alice, Action: "x", Parents: []string{unsigned}})
	signed := r.recorded(assurance.Task{Agent: alice, Action: "x"})

	r.workflow = "billing"
	r.ask(alice, "GET /page", unsigned).refused(403, apae.AssuranceTooLow)
	r.ask(alice, "GET /page", laundered).refused(403, apae.AssuranceTooLow)
	r.ask(alice, "GET /page", signed).ok() // an upgrade
	r.workflow = "dev"
	r.ask(alice, "GET /page", signed).refused(409, apae.ProfileDowngrade)

	r.workflow = ""
	r.setPolicy(assurance.Relaxed, "")
	r.restart()
	r.submit(alice, r.sign(task)).refused(409, apae.ProfileDowngrade)
	r.ask(alice, "GET /page").ok()
}

func TestOnlyAnOperatorsWordEndsEnforcementAndTheStateWaits(t *testing.T) {
	r := unopenedRealm(unopened(t, t.TempDir()))
	r.config.Retention = 16 * time.Minute
	r.setPolicy(assurance.Standard, `"verification_window":"15m"`)
	r.start()
	r.forge(alice, 3)
	prune := func() {
		for range 3 {
			r.advance(17 * time.Minute)
			Check(t, r.layer.upkeep(t.Context()))
			r.ask("spiffe://other.example/agent/a", "GET /page").ok()
		}
	}
	enforcing := r.config.Assurance
	Check(t, r.layer.Close())
	r.config.Assurance = nil
	r.wontStart("last enforced the assurance profile standard", "--profile off")
	r.config.Assurance = &assurance.Config{Profile: assurance.Standard, Key: enforcing.Key}
	r.config.Retention = time.Hour
	r.wontStart("last enforced an assurance policy")

	r.config.Assurance, r.config.Retention = &assurance.Config{Profile: assurance.Off}, 16*time.Minute
	r.open()
	if log := r.export(); !strings.Contains(log[len(log)-1], `"setup":{"profile":"off"}`) {
		t.Errorf("the log ends with %s", log[len(log)-1])
	}
	r.config.Assurance = nil
	r.restart()
	r.ask(alice, "GET /page").ok()
	prune()

	r.config.Assurance = enforcing
	if r.restart(); len(r.verdicts(ect.Quarantine)) != 0 {
		t.Fatal("retention deleted nothing")
	}
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	prune()
	r.verified()
	Check(t, r.layer.Close())
	r.config.Assurance = nil
	r.wontStart("last enforced") // which only a snapshot still says
}

func TestRegulatedSaysAtStartWhatIsMissing(t *testing.T) {
	r := unopenedRealm(unopened(t, t.TempDir()))
	r.bearer(alice)
	r.setPolicy(assurance.Relaxed, `"workflows":[{"name":"care","agents":["*"],"constraints":{"apae.assurance_profile":"regulated"}}]`)
	r.wontStart("WAL-3 for "+string(wiki), "mTLS", "anchoring", "non-interference", "specification for "+alice, "a reviewer", "data_classification for "+string(search))
}

func TestAPolicyCannotWaiveWhatItsProfileRequires(t *testing.T) {
	r := unopenedRealm(unopened(t, t.TempDir()))
	for _, c := range [][3]string{
		{"regulated", `"scoring":false`, "requires scoring"},
		{"regulated", `"quarantine":false`, "requires quarantine"},
		{"regulated", `"constraints":{"apae.min_trust":0}`, "threshold above 0"},
		{"standard", `"checkpoints":false`, "requires checkpoints"},
		{"standard", `"scoring":false,"constraints":{"apae.min_trust":0.7}`, "scoring is off"},
		{"standard", `"constraints":{"apae.min_trusts":0.7}`, "unknown field"},
		{"standard", `"constraints":{"apae.assurance_profile":"relaxed"}`, "name only one"},
		{"standard", `"hitl":[` + lowTrustRule + `]`, "list its reviewers"},
		{"standard", `"trust":{"beta":1}`, "beta"},
		{"standard", `"workflows":[{"name":"w","agents":["*"],"constraints":{"apae.assurance_profile":"off"}}]`, "cannot turn assurance off"},
		{"strict", "", "not a profile"},
	} {
		r.setPolicy(assurance.Profile(c[0]), c[1])
		r.wontStart(c[2])
	}
	r.setPolicy(assurance.Relaxed, "")
	r.config.Level, r.config.Routes[1].Upstream = WAL0, nil
	r.wontStart("WAL-1 or above")
}

func TestRegulatedEnforcesEveryRow(t *testing.T) {
	w, key := wal3(t, mutualTLS(sharedHierarchy().sources[search].Key, tls.RequireAnyClientCert))
	r := unopenedRealm(w)
	r.keys[alice], r.config.Routes[0].Mitigation = key, ZeroWarrant
	r.bearer(operator)
	r.setPolicy(assurance.Regulated, `"sources":{"search":{"data_classification":"pii","retention_days":365}}`, specFor(alice, "periodic"))
	r.restart()

	read := r.ask(alice, "GET /page").token()
	if x := claimsOf(read).Ext; x.DataSource != string(search) || x.Classification != "pii" || x.RetentionDays != 365 {
		t.Errorf("got %+v", x)
	}
	r.ask(bob, "GET /page").refused(403, apae.NoSpecification)
	r.ask(alice, "GET /core-router-1").refused(403, apae.BehaviourViolation) // whatever the specification's frequency

	summary := assurance.Task{Agent: alice, Action: "summarise", Parents: []string{read}, Output: []byte("summary")}
	r.submit(alice, r.sign(summary)).refused(403, apae.ProvenanceRequired)
	summary.Ext = []byte(`{"apae.data_source":"urn:wca:source:search","apae.data_classification":"pii","apae.transformations":["aggregate"]}`)
	r.ask(alice, "PUT /page", r.sign(summary), r.did(alice, ect.Checkpoint, "")).refused(423, apae.ApprovalPending)
	r.decide(operator, true).ok()
	r.advance(time.Minute)
	r.ask(alice, "PUT /page", r.did(alice, ect.Checkpoint, "")).ok()

	r.advance(75 * time.Second)
	check := r.get(alice, "/compliance").token()
	r.advance(5*time.Minute + time.Second)
	r.ask(alice, "GET /page", check).refused(403, apae.StaleCompliance)
	r.verified()
}
