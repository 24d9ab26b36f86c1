// Package provenance is the provenance layer of the WCA Internet-Draft. It
// stands between agents and their sources, and delivers an answer only once it
// is verified and on disk in a hash-chained log.
//
// [AddPrincipal] gives an agent its token. [Open] starts a [Layer], which is an
// http.Handler, and [Layer.Run] does its upkeep. An agent written in Go calls it
// through a [Client], or through [Layer.As] in the same process.
// [Layer.Monitoring] serves its metrics and health.
//
// Package source signs for a source, package mcp speaks the Model Context
// Protocol on both sides, and package attestlog exports and verifies the log.
// All are pure Go, and reach a CA over HTTP only.
package provenance
