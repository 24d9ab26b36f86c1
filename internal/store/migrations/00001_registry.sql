-- One schema serves SQLite and PostgreSQL. Times are Unix seconds; 0 and ''
-- mean "none". Serials, key ids and text hashes are lower-case hex.

-- +goose Up

-- The one row that every writer locks first, so that writes have one order.
CREATE TABLE head (
    id                BIGINT PRIMARY KEY CHECK (id = 1),
    log_size          BIGINT NOT NULL,
    log_hash          TEXT   NOT NULL,
    audit_sequence    BIGINT NOT NULL,
    audit_hash        TEXT   NOT NULL,
    revocations       BIGINT NOT NULL,
    hierarchy_version BIGINT NOT NULL
);
INSERT INTO head VALUES (1, 0, '47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=', 0, '', 0, 0);

CREATE TABLE domains (
    id          TEXT PRIMARY KEY,
    description TEXT NOT NULL
);
INSERT INTO domains VALUES
    ('urn:wca:domain:pharmacology',     'Medicines and how they interact'),
    ('urn:wca:domain:medical-records',  'Records of clinical care'),
    ('urn:wca:domain:medical-lit',      'Medical research, peer-reviewed'),
    ('urn:wca:domain:legal-records',    'What courts record and receive'),
    ('urn:wca:domain:legal-lit',        'Scholarly writing on law'),
    ('urn:wca:domain:meteorology',      'Weather and climate'),
    ('urn:wca:domain:genomics',         'Sequences of genomes'),
    ('urn:wca:domain:financial-reg',    'Filings with financial regulators'),
    ('urn:wca:domain:financial-market', 'Data from financial markets'),
    ('urn:wca:domain:geospatial',       'Maps and satellite observation');

CREATE TABLE sources (
    id            TEXT   PRIMARY KEY,
    organization  TEXT   NOT NULL,
    registered_at BIGINT NOT NULL
);

-- Sources' and WCAs' certificates. The certificate itself is the log entry at log_index.
CREATE TABLE certificates (
    serial        TEXT   PRIMARY KEY,
    subject       TEXT   NOT NULL,
    domain        TEXT   NOT NULL, -- '' for a WCA
    key_id        TEXT   NOT NULL,
    issuer_key_id TEXT   NOT NULL,
    valid_from    BIGINT NOT NULL,
    valid_until   BIGINT NOT NULL,
    revoked_at    BIGINT NOT NULL,
    reason        TEXT   NOT NULL,
    log_index     BIGINT NOT NULL
);
CREATE INDEX certificates_by_subject ON certificates (subject);
CREATE INDEX certificates_by_key ON certificates (key_id);
CREATE INDEX certificates_by_domain ON certificates (domain, subject);

-- In order, for CRLs and the feed. A serial recurs if its reason became key-compromise.
CREATE TABLE revocations (
    number        BIGINT PRIMARY KEY,
    serial        TEXT   NOT NULL REFERENCES certificates,
    issuer_key_id TEXT   NOT NULL,
    is_wca        BIGINT NOT NULL,
    revoked_at    BIGINT NOT NULL,
    reason        TEXT   NOT NULL
);
CREATE INDEX revocations_by_issuer ON revocations (issuer_key_id, number);

CREATE TABLE enrolments (
    id           TEXT   PRIMARY KEY,
    state        TEXT   NOT NULL,
    kind         TEXT   NOT NULL,
    source_id    TEXT   NOT NULL,
    domain       TEXT   NOT NULL REFERENCES domains,
    organization TEXT   NOT NULL,
    basis        TEXT   NOT NULL,
    public_key   TEXT   NOT NULL,
    endorsed_by  TEXT   NOT NULL,
    submitted_at BIGINT NOT NULL,
    serial       TEXT   NOT NULL,
    rejection    TEXT   NOT NULL,
    csr          BYTEA  NOT NULL
);
CREATE INDEX enrolments_by_state ON enrolments (state, submitted_at, id);
CREATE INDEX enrolments_by_source ON enrolments (source_id);

CREATE TABLE operators (
    serial      TEXT   PRIMARY KEY,
    name        TEXT   NOT NULL,
    role        TEXT   NOT NULL,
    valid_until BIGINT NOT NULL,
    revoked_at  BIGINT NOT NULL,
    certificate BYTEA  NOT NULL
);

CREATE TABLE audits (
    enrolment_id TEXT   NOT NULL REFERENCES enrolments,
    operator     TEXT   NOT NULL REFERENCES operators,
    audited_at   BIGINT NOT NULL,
    evidence     TEXT   NOT NULL,
    PRIMARY KEY (enrolment_id, operator)
);

-- What the HSM is about to be asked to sign. A row goes when its certificate is
-- committed, and stays, marked, if that never happened.
CREATE TABLE intents (
    serial      TEXT   PRIMARY KEY,
    certificate TEXT   NOT NULL,
    created_at  BIGINT NOT NULL,
    abandoned   BIGINT NOT NULL
);

-- The keys that the daemon made in its keystore.
CREATE TABLE online_keys (
    key_id      TEXT  PRIMARY KEY,
    purpose     TEXT  NOT NULL,
    label       TEXT  NOT NULL UNIQUE,
    public_key  TEXT  NOT NULL,
    certificate BYTEA -- the access CA's own
);

CREATE TABLE roots (
    key_id     TEXT   PRIMARY KEY,
    authority  TEXT   NOT NULL,
    crl_number BIGINT NOT NULL,
    crl        BYTEA,
    delegate   BYTEA
);

CREATE TABLE log_certificates (
    issuer_key_id TEXT  PRIMARY KEY,
    certificate   BYTEA NOT NULL
);

CREATE TABLE transcripts (
    hash     TEXT  PRIMARY KEY,
    document BYTEA NOT NULL
);

CREATE TABLE crls (
    issuer_key_id TEXT   PRIMARY KEY,
    reserved      BIGINT NOT NULL, -- the highest number ever given out
    number        BIGINT NOT NULL, -- that of der
    covers        BIGINT NOT NULL, -- the last revocation in der
    this_update   BIGINT NOT NULL,
    next_update   BIGINT NOT NULL,
    der           BYTEA
);

CREATE TABLE events (
    sequence BIGINT PRIMARY KEY,
    event    TEXT   NOT NULL
);

CREATE TABLE log_entries (
    log_index BIGINT PRIMARY KEY,
    data      BYTEA  NOT NULL
);

-- The Merkle tree, numbered as golang.org/x/mod/sumdb/tlog stores it.
CREATE TABLE log_hashes (
    hash_index BIGINT PRIMARY KEY,
    hash       BYTEA  NOT NULL
);

CREATE TABLE statements (
    hash      TEXT   PRIMARY KEY,
    log_index BIGINT NOT NULL
);

CREATE TABLE agent_certificates (
    serial     TEXT   PRIMARY KEY,
    token_hash TEXT   NOT NULL UNIQUE,
    log_index  BIGINT NOT NULL
);
