// Package registry is the trusted source registry: its records of domains,
// sources, enrolments, audits, certificates and operators, and a [Client] for a
// CA's public look-up by source and by domain.
//
// The records' JSON is that of the HTTP API. The package is pure Go: the SQL
// that stores them is internal to the daemon.
package registry
