-- +goose Up

-- Operators' sign-in links and browser sessions, by the SHA-256 of their secrets.
CREATE TABLE sessions (
    hash       TEXT   PRIMARY KEY,
    kind       TEXT   NOT NULL,
    operator   TEXT   NOT NULL REFERENCES operators,
    expires_at BIGINT NOT NULL
);

CREATE INDEX certificates_by_end ON certificates (valid_until, serial);
