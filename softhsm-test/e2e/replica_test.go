package e2e

import (
	"bytes"
	"context"
	"net/http"
	"os"
	"testing"

	bounded "github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store/pgtest"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
)

// postgres is stopped by TestMain.
var postgres pgtest.Cluster

// A trial is a CA whose daemons end with the test.
type trial struct {
	*trialtest.CA
	t *testing.T
}

func newTrial(t *testing.T, database string) trial {
	ca, err := trialtest.New("wcad", t.TempDir(), database)
	pkitest.Check(t, err)
	return trial{ca, t}
}

func (ca trial) serve(mirror string, env ...string) *trialtest.Daemon {
	ca.t.Helper()
	daemon, err := ca.Serve(mirror, env...)
	pkitest.Check(ca.t, err)
	ca.t.Cleanup(func() { pkitest.Check(ca.t, daemon.Kill()) })
	return daemon
}

func get(ctx context.Context, daemon *trialtest.Daemon, path string) ([]byte, error) {
	return bounded.Request{URL: daemon.PublicURL + path, Limit: 16 << 20}.Do(ctx, http.DefaultClient)
}

func TestOfTwoReplicasUnderLoadEitherMayBeKilled(t *testing.T) {
	t.Parallel()
	ca, book, mirrors := newTrial(t, postgres.Database(t)), newLedger(t), []string{"log-mirror", "other-mirror"}
	survivor := book.load(ca.serve(mirrors[0]))
	for round := range 3 {
		victim := survivor
		survivor = book.load(ca.serve(mirrors[(round+1)%2]))
		survivor.await(20)
		victim.await(1 + round)
		victim.kill()
		survivor.await(10)
	}
	survivor.kill()

	one, other := ca.serve(mirrors[0]), ca.serve(mirrors[1])
	book.check(ca, one, mirrors[0])
	pkitest.Must(get(t.Context(), other, "/log/checkpoint"))
	if !bytes.Equal(pkitest.Must(os.ReadFile(ca.Path(mirrors[0]+"/entries"))), pkitest.Must(os.ReadFile(ca.Path(mirrors[1]+"/entries")))) {
		t.Error("the replicas' mirrors differ")
	}
}
