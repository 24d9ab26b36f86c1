openapi: "3.0.3"
info:
  title: wcad
  version: "1"
  license:
    name: Apache-2.0
  description: >-
    The daemon's three listeners. An operation with x-roles needs the TLS client certificate of an operator in
    one of those roles. An unknown member of a request is an error; expect new members in answers. The console's
    pages, ACME's routes (RFC 8555) and the provenance layer are not described here.
servers: [{url: "https://127.0.0.1:8443"}]
tags:
  - {name: api, description: "On listen, over TLS 1.3."}
  - {name: public, description: "On public_listen, over plain HTTP."}
  - {name: metrics, description: "On metrics_listen, if that is set."}
paths:
  /v1/enrolments:
    post:
      operationId: enrol
      tags: [api]
      summary: "Apply for a certificate, or collect it"
      description: The same application finds the same enrolment.
      requestBody: {required: true, content: {application/json: {schema: {"$ref": "#/components/schemas/Application"}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Enrolled"}}}}
        default: {"$ref": "#/components/responses/Problem"}
    get:
      operationId: listEnrolments
      tags: [api]
      summary: "List enrolments, 200 at a time"
      x-roles: [auditor, operator, admin]
      parameters:
        - {name: state, in: query, description: Default pending., schema: {"$ref": "#/components/schemas/State"}}
        - {name: after, in: query, description: The last id of the page before., schema: {type: string}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Enrolment"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/enrolments/{id}:
    get:
      operationId: getEnrolment
      tags: [api]
      summary: Read an enrolment
      x-roles: [auditor, operator, admin]
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Enrolment"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/enrolments/{id}/approval:
    post:
      operationId: approve
      tags: [api]
      summary: Record an audit
      x-roles: [auditor, admin]
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      requestBody:
        required: true
        content:
          application/json: {schema: {type: object, required: [evidence], properties: {evidence: {type: string}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Enrolment"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/enrolments/{id}/rejection:
    post:
      operationId: reject
      tags: [api]
      summary: Reject an enrolment
      x-roles: [auditor, admin]
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [reason], properties: {reason: {type: string}}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Enrolment"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/events:
    get:
      operationId: listEvents
      tags: [api]
      summary: "Read the audit trail, 200 events at a time"
      x-roles: [auditor, admin]
      parameters:
        - {name: after, in: query, description: The last sequence of the page before., schema: {type: integer, format: int64}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Event"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/revocations:
    post:
      operationId: revoke
      tags: [api]
      summary: Revoke a source or one certificate
      x-roles: [operator, admin]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [target, reason]
              properties:
                target: {type: string, description: A source id or a serial.}
                reason: {"$ref": "#/components/schemas/Trigger"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Certificate"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/domains:
    post:
      operationId: addDomain
      tags: [api]
      summary: Add an epistemic domain
      x-roles: [operator, admin]
      requestBody: {required: true, content: {application/json: {schema: {"$ref": "#/components/schemas/Domain"}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Domain"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/console/links:
    post:
      operationId: consoleLink
      tags: [api]
      summary: Get a link that signs the caller in to the console, once
      x-roles: [auditor, operator, admin]
      requestBody: {required: true, content: {application/json: {schema: {type: object, additionalProperties: false}}}}
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                required: [url, expires_at]
                properties:
                  url: {type: string}
                  expires_at: {type: string, format: date-time}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/issuers/requests:
    post:
      operationId: requestIssuer
      tags: [api]
      summary: Make a Domain WCA's key and signing requests
      x-roles: [admin]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name]
              properties:
                name: {type: string}
                renew: {type: boolean}
                new_ocsp_key: {type: boolean}
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                description: Each request is PEM.
                required: [wca_id, wca, ocsp, log]
                properties:
                  wca_id: {"$ref": "#/components/schemas/AuthorityID"}
                  wca: {type: string, format: byte}
                  ocsp: {type: string, format: byte}
                  log: {type: string, format: byte}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/issuers/imports:
    post:
      operationId: importIssuers
      tags: [api]
      summary: Import a transcript or a delegation
      x-roles: [admin]
      requestBody: {required: true, content: {application/json: {schema: {"$ref": "#/components/schemas/Document"}}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Issuer"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/issuers/delegations:
    post:
      operationId: delegate
      tags: [api]
      summary: Certify a narrower Domain WCA
      x-roles: [admin]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name, parent, csr, scope, organization, basis]
              properties:
                name: {type: string}
                parent: {type: string, description: "A name, a serial or a key id."}
                csr: {type: string, format: byte}
                log_csr: {type: string, format: byte}
                scope: {type: array, items: {type: string}}
                organization: {type: string}
                basis: {type: string}
                days: {type: integer, format: int64}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Document"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/issuers/revocations:
    post:
      operationId: revokeIssuer
      tags: [api]
      summary: Revoke a Domain WCA
      x-roles: [admin]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [target, reason]
              properties:
                target: {type: string, description: "A name, a serial or a key id."}
                reason: {"$ref": "#/components/schemas/Trigger"}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Certificate"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/operators:
    get:
      operationId: listOperators
      tags: [api]
      summary: List operators' certificates
      x-roles: [admin]
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Operator"}}}}
        default: {"$ref": "#/components/responses/Problem"}
    post:
      operationId: addOperator
      tags: [api]
      summary: Appoint an operator
      x-roles: [admin]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name, role, csr]
              properties:
                name: {type: string}
                role: {"$ref": "#/components/schemas/Role"}
                csr: {type: string, format: byte}
                days: {type: integer, format: int64}
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                description: The certificates are DER.
                required: [operator, certificate, ca]
                properties:
                  operator: {"$ref": "#/components/schemas/Operator"}
                  certificate: {type: string, format: byte}
                  ca: {type: string, format: byte}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/operators/revocations:
    post:
      operationId: revokeOperator
      tags: [api]
      summary: Revoke an operator
      x-roles: [admin]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [target]
              properties:
                target: {type: string, description: A name or a serial.}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Operator"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/agents/certificates:
    post:
      operationId: certifyAgent
      tags: [api]
      summary: Exchange an OIDC token for an agent's certificate
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [token, csr]
              properties:
                token: {type: string}
                csr: {type: string, format: byte}
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                required: [spiffe_id, chain]
                properties:
                  spiffe_id: {type: string}
                  chain: {type: array, items: {type: string, format: byte}}
        default: {"$ref": "#/components/responses/Problem"}
  /v1/acme/credentials:
    post:
      operationId: grantACME
      tags: [api]
      summary: Exchange proof of a source's key for an ACME external account binding
      description: Answers 404 while ACME is off. A request is good once, within five minutes of its time.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [serial, time, nonce, signature]
              properties:
                serial: {"$ref": "#/components/schemas/Serial"}
                time: {type: string, format: date-time}
                nonce: {type: string}
                replace: {type: boolean, description: Close the key's other accounts.}
                signature: {type: string, format: byte}
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                required: [key_id, hmac_key, expires_at, hosts]
                properties:
                  key_id: {type: string}
                  hmac_key: {type: string, description: "A secret, in base64url."}
                  expires_at: {type: string, format: date-time}
                  hosts: {type: array, items: {type: string}}
        default: {"$ref": "#/components/responses/Problem"}
  /ocsp:
    servers: [{url: "http://127.0.0.1:8080"}]
    post:
      operationId: postOCSP
      tags: [public]
      summary: Ask for status (RFC 6960)
      requestBody: {required: true, content: {application/ocsp-request: {schema: {type: string, format: binary}}}}
      responses:
        "200": {description: OK, content: {application/ocsp-response: {schema: {type: string, format: binary}}}}
        "503": {description: tryLater, content: {application/ocsp-response: {schema: {type: string, format: binary}}}}
  /ocsp/{request}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getOCSP
      tags: [public]
      summary: "Ask for status, with the request in base64"
      parameters: [{name: request, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/ocsp-response: {schema: {type: string, format: binary}}}}
        "304": {description: Not modified}
        "503": {description: tryLater, content: {application/ocsp-response: {schema: {type: string, format: binary}}}}
  /crl/{file}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getCRL
      tags: [public]
      summary: "Read a CRL, named as its issuer's key id and .crl"
      parameters: [{name: file, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/pkix-crl: {schema: {type: string, format: binary}}}}
        "304": {description: Not modified}
        default: {"$ref": "#/components/responses/Problem"}
  /revocations:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: followRevocations
      tags: [public]
      summary: Wait up to 20 seconds for revocations
      parameters:
        - {name: after, in: query, description: The next of the answer before., schema: {type: integer, format: int64}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/RevocationPage"}}}}
        default:
          description: An error
          content:
            text/plain: {schema: {type: string}}
            application/problem+json: {schema: {"$ref": "#/components/schemas/Problem"}}
  /issuers:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: listIssuers
      tags: [public]
      summary: List the roots and Domain WCAs
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Issuer"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /issuers/{file}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getIssuerCertificate
      tags: [public]
      summary: "Read an issuer's certificate, named as its key id and .crt"
      parameters: [{name: file, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/pkix-cert: {schema: {type: string, format: binary}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /domains:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: listDomains
      tags: [public]
      summary: List the epistemic domains
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Domain"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /sources:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: listSources
      tags: [public]
      summary: "List sources, 200 at a time"
      parameters:
        - {name: domain, in: query, description: A name or a URN., schema: {type: string}}
        - {name: after, in: query, description: The next of the page before., schema: {type: string}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/SourcePage"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /sources/{id}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getSource
      tags: [public]
      summary: Read a source and its latest 32 certificates
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Source"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /certificates/{serial}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getCertificate
      tags: [public]
      summary: Read a certificate
      parameters: [{name: serial, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Certificate"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /ceremonies/{hash}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getTranscript
      tags: [public]
      summary: Read an imported transcript
      parameters: [{name: hash, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/Document"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /log/key:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getLogKey
      tags: [public]
      summary: Read the transparency log's key
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/LogKey"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /log/checkpoint:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getCheckpoint
      tags: [public]
      summary: Read the latest signed checkpoint
      responses:
        "200": {description: OK, content: {text/plain: {schema: {type: string}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /log/tile/{path}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getTile
      tags: [public]
      summary: Read a tile or an entry bundle (C2SP tlog-tiles)
      description: "The path holds slashes, as in 0/000.p/7."
      parameters: [{name: path, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/octet-stream: {schema: {type: string, format: binary}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /log/proof/{serial}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getLogProof
      tags: [public]
      summary: Prove that a certificate is logged
      parameters: [{name: serial, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {"$ref": "#/components/schemas/LogProof"}}}}
        default: {"$ref": "#/components/responses/Problem"}
  /.well-known/apae/trust-anchor:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getTrustAnchor
      tags: [public]
      summary: Read the APAE trust anchor
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                required: [domain, trust_anchor_type, trust_anchor_uri, contact]
                properties:
                  domain: {type: string}
                  trust_anchor_type: {type: string}
                  trust_anchor_uri: {type: string}
                  contact: {type: string}
        default: {"$ref": "#/components/responses/Problem"}
  /.well-known/jwks.json:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getRootKeys
      tags: [public]
      summary: Read the pinned roots' keys
      responses:
        "200":
          description: OK
          content:
            application/json:
              schema:
                type: object
                required: [keys]
                properties:
                  keys: {type: array, items: {type: object, description: RFC 7517., additionalProperties: true}}
        default: {"$ref": "#/components/responses/Problem"}
  /.well-known/scitt-keys:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: listReceiptKeys
      tags: [public]
      summary: Read the COSE key set for receipts
      responses:
        "200": {description: OK, content: {application/cbor: {schema: {type: string, format: binary}}}}
        default: {"$ref": "#/components/responses/SCITTProblem"}
  /.well-known/scitt-keys/{kid}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getReceiptKey
      tags: [public]
      summary: "Read one COSE key, by its kid in base64url"
      parameters: [{name: kid, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/cbor: {schema: {type: string, format: binary}}}}
        default: {"$ref": "#/components/responses/SCITTProblem"}
  /entries:
    servers: [{url: "http://127.0.0.1:8080"}]
    post:
      operationId: registerStatement
      tags: [public]
      summary: Register a SCITT statement
      requestBody: {required: true, content: {application/cose: {schema: {type: string, format: binary}}}}
      responses:
        "201": {description: The receipt, content: {application/cose: {schema: {type: string, format: binary}}}}
        default: {"$ref": "#/components/responses/SCITTProblem"}
  /entries/{id}:
    servers: [{url: "http://127.0.0.1:8080"}]
    get:
      operationId: getReceipt
      tags: [public]
      summary: "Get a receipt, by the statement's hash in hex"
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: OK, content: {application/cose: {schema: {type: string, format: binary}}}}
        default: {"$ref": "#/components/responses/SCITTProblem"}
  /metrics:
    servers: [{url: "http://127.0.0.1:9464"}]
    get:
      operationId: getMetrics
      tags: [metrics]
      summary: Read the Prometheus metrics
      responses:
        "200": {description: OK, content: {text/plain: {schema: {type: string}}}}
  /healthz:
    servers: [{url: "http://127.0.0.1:9464"}]
    get:
      operationId: getHealth
      tags: [metrics]
      summary: Run the health checks
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Finding"}}}}
        "503":
          description: A check fails
          content: {application/json: {schema: {type: array, items: {"$ref": "#/components/schemas/Finding"}}}}
  /readyz:
    servers: [{url: "http://127.0.0.1:9464"}]
    get:
      operationId: getReadiness
      tags: [metrics]
      summary: Ask whether this replica can serve status
      responses:
        "200": {description: OK}
        "503": {description: It cannot, content: {text/plain: {schema: {type: string}}}}
components:
  responses:
    Problem:
      description: "An error. With 429 or 503, the request is safe to repeat after Retry-After."
      content: {application/problem+json: {schema: {"$ref": "#/components/schemas/Problem"}}}
    SCITTProblem:
      description: "An error, in CBOR (RFC 9290) unless it is the rate limit."
      content:
        application/concise-problem-details+cbor: {schema: {type: string, format: binary}}
        application/problem+json: {schema: {"$ref": "#/components/schemas/Problem"}}
  schemas:
    Problem:
      type: object
      description: An error (RFC 9457).
      required: [status, title, reason, detail]
      properties:
        status: {type: integer, format: int64}
        title: {type: string}
        reason: {type: string, description: A stable code; http.md lists them.}
        detail: {type: string}
    Serial: {type: string, pattern: "^[0-9a-f]{32}$"}
    SourceID: {type: string, pattern: "^urn:wca:source:"}
    DomainID: {type: string, pattern: "^urn:wca:domain:"}
    AuthorityID: {type: string, pattern: "^urn:wca:authority:"}
    PublicKey: {type: string, format: byte, description: A SubjectPublicKeyInfo in DER.}
    Trigger: {type: string, enum: [key-compromise, standing-change, misrepresentation, operator]}
    Status:
      type: string
      enum: [active, not-yet-valid, expired, revoked, issuer-revoked]
      description: Not signed. Only OCSP and CRLs prove status.
    State: {type: string, enum: [pending, approved, issued, rejected]}
    Role: {type: string, enum: [auditor, operator, admin]}
    Anchor:
      type: object
      description: "It is signed whole, so keep members that you do not know."
      required: [organization, basis]
      properties:
        organization: {type: string}
        basis: {type: string}
        audit_date: {type: string}
        audit_id: {type: string}
      additionalProperties: true
    SourceCertificate:
      type: object
      required: [source_id, public_key, domain, anchor, valid_from, valid_until, issuer_wca, revocation, issuer_signature]
      properties:
        source_id: {"$ref": "#/components/schemas/SourceID"}
        public_key: {"$ref": "#/components/schemas/PublicKey"}
        domain: {"$ref": "#/components/schemas/DomainID"}
        anchor: {"$ref": "#/components/schemas/Anchor"}
        valid_from: {type: string, format: date-time}
        valid_until: {type: string, format: date-time}
        issuer_wca: {"$ref": "#/components/schemas/AuthorityID"}
        revocation: {"$ref": "#/components/schemas/RevocationURIs"}
        issuer_signature: {type: string, format: byte}
    RevocationURIs:
      type: object
      description: No signature covers these.
      required: [crl_uri, ocsp_uri]
      properties:
        crl_uri: {type: string}
        ocsp_uri: {type: string}
    WCACertificate:
      type: object
      required: [wca_id, public_key, domain_scope, trust_anchor, parent_wca, valid_from, valid_until, parent_signature]
      properties:
        wca_id: {"$ref": "#/components/schemas/AuthorityID"}
        public_key: {"$ref": "#/components/schemas/PublicKey"}
        domain_scope: {type: array, items: {type: string}}
        trust_anchor: {"$ref": "#/components/schemas/Anchor"}
        parent_wca: {type: string, nullable: true}
        valid_from: {type: string, format: date-time}
        valid_until: {type: string, format: date-time}
        parent_signature: {type: string, format: byte, nullable: true}
    Credential:
      type: object
      description: A source's cert.json.
      required: [source_certificate, chain_proof]
      properties:
        source_certificate: {"$ref": "#/components/schemas/SourceCertificate"}
        chain_proof: {type: array, items: {"$ref": "#/components/schemas/WCACertificate"}}
    Certificate:
      type: object
      description: "Lists of many sources leave out credential, wca and x509."
      required: [serial, subject, status, key_id, issuer_key_id, valid_from, valid_until, log_index]
      properties:
        serial: {"$ref": "#/components/schemas/Serial"}
        subject: {type: string, description: A source's or a WCA's URN.}
        domain: {"$ref": "#/components/schemas/DomainID"}
        status: {"$ref": "#/components/schemas/Status"}
        key_id: {type: string}
        issuer_key_id: {type: string}
        valid_from: {type: string, format: date-time}
        valid_until: {type: string, format: date-time}
        revoked_at: {type: string, format: date-time}
        reason: {"$ref": "#/components/schemas/Trigger"}
        log_index: {type: integer, format: int64}
        tls_of: {type: string, description: "Only for a TLS certificate: the serial of its source's certificate."}
        credential: {"$ref": "#/components/schemas/Credential"}
        wca: {"$ref": "#/components/schemas/WCACertificate"}
        x509:
          type: array
          items: {type: string, format: byte}
          description: "The twin and its issuers below the root, in DER."
    Issuer:
      type: object
      required: [key_id, serial, certificate, status]
      properties:
        key_id: {type: string}
        serial: {"$ref": "#/components/schemas/Serial"}
        certificate: {"$ref": "#/components/schemas/WCACertificate"}
        status: {"$ref": "#/components/schemas/Status"}
        keystore: {type: string, enum: [pkcs11, vault], description: Set if this daemon holds the key.}
        issues: {type: array, items: {"$ref": "#/components/schemas/DomainID"}}
        crl_until: {type: string, format: date-time}
        delegate_until: {type: string, format: date-time}
    Domain:
      type: object
      required: [id, description]
      properties:
        id: {"$ref": "#/components/schemas/DomainID"}
        description: {type: string}
    Source:
      type: object
      required: [source_id, organization, registered_at, certificates]
      properties:
        source_id: {"$ref": "#/components/schemas/SourceID"}
        organization: {type: string}
        registered_at: {type: string, format: date-time}
        certificates:
          type: array
          items: {"$ref": "#/components/schemas/Certificate"}
          description: "The latest, newest first."
    SourcePage:
      type: object
      required: [sources]
      properties:
        sources: {type: array, items: {"$ref": "#/components/schemas/Source"}}
        next: {"$ref": "#/components/schemas/SourceID"}
    Application:
      type: object
      required: [csr, source_id, domain, organization, basis]
      properties:
        csr: {type: string, format: byte, description: "PKCS#10, as DER or PEM."}
        source_id: {"$ref": "#/components/schemas/SourceID"}
        domain: {"$ref": "#/components/schemas/DomainID"}
        organization: {type: string}
        basis: {type: string}
        hosts: {type: array, items: {type: string}, description: "For ACME. Lower case, sorted, no wildcards."}
        follows: {type: string, description: "The serial to renew, or the id of a rejected enrolment."}
        endorsement:
          type: string
          format: byte
          description: "A current key's signature, to change key or organization."
    Audit:
      type: object
      required: [auditor, time, evidence]
      properties:
        auditor: {type: string}
        time: {type: string, format: date-time}
        evidence: {type: string}
        void: {type: boolean, description: The auditor has since been revoked.}
    Enrolment:
      type: object
      required: [id, state, kind, source_id, domain, organization, basis, public_key, submitted_at, approvals, approvals_required]
      properties:
        id: {type: string}
        state: {"$ref": "#/components/schemas/State"}
        kind: {type: string, enum: [new, renewal, rotation, recovery]}
        source_id: {"$ref": "#/components/schemas/SourceID"}
        domain: {"$ref": "#/components/schemas/DomainID"}
        organization: {type: string}
        basis: {type: string}
        hosts: {type: array, items: {type: string}}
        public_key: {"$ref": "#/components/schemas/PublicKey"}
        endorsed_by: {type: string}
        submitted_at: {type: string, format: date-time}
        revoked_for: {"$ref": "#/components/schemas/Trigger"}
        revoked_at: {type: string, format: date-time}
        approvals: {type: integer, format: int64}
        approvals_required: {type: integer, format: int64}
        audits: {type: array, items: {"$ref": "#/components/schemas/Audit"}, description: Shown to operators only.}
        serial: {"$ref": "#/components/schemas/Serial"}
        rejection: {type: string}
    Enrolled:
      type: object
      required: [enrolment]
      properties:
        enrolment: {"$ref": "#/components/schemas/Enrolment"}
        certificate: {"$ref": "#/components/schemas/Certificate"}
        log_proof: {"$ref": "#/components/schemas/LogProof"}
    LogProof:
      type: object
      required: [version, serial, leaf, index, path, checkpoint, key_certificates]
      properties:
        version: {type: integer, format: int64}
        serial: {"$ref": "#/components/schemas/Serial"}
        leaf: {type: string, format: byte}
        index: {type: integer, format: int64}
        path: {type: array, items: {type: string, format: byte}}
        checkpoint: {type: string}
        key_certificates: {type: array, items: {type: string, format: byte}}
    LogKey:
      type: object
      required: [origin, verifier_key, certificates]
      properties:
        origin: {type: string}
        verifier_key: {type: string}
        certificates: {type: array, items: {type: string, format: byte}}
    RevocationPage:
      type: object
      required: [serials, next]
      properties:
        serials: {type: array, items: {"$ref": "#/components/schemas/Serial"}}
        next: {type: integer, format: int64}
    Event:
      type: object
      required: [version, sequence, time, actor, action, subject, detail, salt, previous, hash]
      properties:
        version: {type: integer, format: int64}
        sequence: {type: integer, format: int64}
        time: {type: string, format: date-time}
        actor: {type: string}
        action: {type: string}
        subject: {type: string}
        detail: {type: string}
        salt: {type: string}
        previous: {type: string}
        hash: {type: string}
    Operator:
      type: object
      required: [name, role, serial, valid_until]
      properties:
        name: {type: string}
        role: {"$ref": "#/components/schemas/Role"}
        serial: {"$ref": "#/components/schemas/Serial"}
        valid_until: {type: string, format: date-time}
        revoked_at: {type: string, format: date-time}
    Finding:
      type: object
      required: [check, level, detail]
      properties:
        check: {type: string}
        level: {type: string, enum: [ok, warning, failure]}
        detail: {type: string}
        remedy: {type: string}
        until: {type: string, format: date-time}
    Document:
      type: object
      description: A ceremony's transcript or a delegation's file. Pass it on unchanged.
      additionalProperties: true
