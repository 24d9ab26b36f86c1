// Package scitt puts Signed Statements in a transparency log and proves that
// they are there, after the SCITT architecture (RFC 9943), COSE Receipts (RFC
// 9942) and the SCITT Reference APIs, SCRAPI.
//
// An issuer calls Sign and then Client.Register. A verifier calls
// ParseStatement and ParseReceipt, then Receipt.Verify with the log's key and
// Statement.Verify with the issuer's: the one says nothing of the other. A log
// serves NewHandler.
//
// The package is pure Go, and links no keystore or database.
package scitt
