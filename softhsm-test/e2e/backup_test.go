package e2e

import "github.com/rogpeppe/go-internal/testscript"

// database sets a variable to the address of a new PostgreSQL database.
func database(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 1, "database VARIABLE")
	address, err := postgres.NewDatabase()
	ts.Check(err)
	ts.Setenv(args[0], address)
}
