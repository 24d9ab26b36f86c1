package ca

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/warrant-ca/wcad/internal/store/pgtest"
)

var postgres pgtest.Cluster

func TestMain(m *testing.M) { postgres.Main(m) }

// `make test` runs this package twice: on SQLite, and with WCAD_TEST_STORE=postgres.
func onPostgres() bool { return os.Getenv("WCAD_TEST_STORE") == "postgres" }

// newDatabase names a database that holds nothing yet.
func newDatabase(t *testing.T) string {
	if onPostgres() {
		return postgres.Database(t)
	}
	return filepath.Join(t.TempDir(), "registry.db")
}
