-- +goose Up

-- The names for which the audit allows TLS certificates, with spaces between.
ALTER TABLE enrolments ADD COLUMN hosts TEXT NOT NULL DEFAULT '';
