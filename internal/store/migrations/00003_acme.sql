-- +goose Up

-- The names for which the audit allows TLS certificates, with spaces between.
ALTER TABLE enrolments ADD COLUMN hosts TEXT NOT NULL DEFAULT '';

-- A TLS certificate is a row of certificates too, so that OCSP and CRLs know it.
-- This is the serial of the source's certificate under which it was issued.
ALTER TABLE certificates ADD COLUMN tls_of TEXT NOT NULL DEFAULT '';
CREATE INDEX certificates_by_source ON certificates (subject, tls_of, valid_until);

-- For a TLS certificate, its end: CRLs need not list it for good.
ALTER TABLE revocations ADD COLUMN lapses_at BIGINT NOT NULL DEFAULT 0;

CREATE TABLE acme_accounts (
    id            TEXT   PRIMARY KEY,
    source_key_id TEXT   NOT NULL,
    state         TEXT   NOT NULL,
    expires_at    BIGINT NOT NULL, -- unless it is open
    secret        TEXT   NOT NULL, -- the external-account key, until it is used
    thumbprint    TEXT   NOT NULL,
    jwk           TEXT   NOT NULL,
    contact       TEXT   NOT NULL
);
CREATE INDEX acme_accounts_by_source ON acme_accounts (source_key_id);
CREATE UNIQUE INDEX acme_accounts_by_thumbprint ON acme_accounts (thumbprint) WHERE thumbprint <> '';

CREATE TABLE acme_orders (
    id         TEXT   PRIMARY KEY,
    account_id TEXT   NOT NULL REFERENCES acme_accounts ON DELETE CASCADE,
    expires_at BIGINT NOT NULL,
    not_before BIGINT NOT NULL,
    not_after  BIGINT NOT NULL,
    serial     TEXT   NOT NULL
);
CREATE INDEX acme_orders_by_account ON acme_orders (account_id);

CREATE TABLE acme_authorizations (
    order_id   TEXT   NOT NULL REFERENCES acme_orders ON DELETE CASCADE,
    host       TEXT   NOT NULL,
    token      TEXT   NOT NULL,
    challenge  TEXT   NOT NULL, -- the one that was tried
    tried_at   BIGINT NOT NULL,
    error_type TEXT   NOT NULL,
    error      TEXT   NOT NULL,
    PRIMARY KEY (order_id, host)
);

-- Replicas make nonces with this key, and store only those that were spent.
CREATE TABLE acme_nonce_key (
    id     BIGINT PRIMARY KEY CHECK (id = 1),
    secret TEXT   NOT NULL
);

CREATE TABLE acme_nonces (
    nonce      TEXT   PRIMARY KEY,
    spender    TEXT   NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX acme_nonces_by_spender ON acme_nonces (spender);
CREATE INDEX acme_nonces_by_expiry ON acme_nonces (expires_at);
