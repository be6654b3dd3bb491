-- Every time is in milliseconds since the Unix epoch, by the clock of the process that wrote it.
-- Every column named sealed* is encrypted under the master key.

-- One row. Each administrative change locks it and raises the version, which puts all of them in one order.
-- A column named *changed holds the version of the last such change to its row.
CREATE TABLE control (
    single  boolean PRIMARY KEY DEFAULT true CHECK (single),
    version bigint NOT NULL
);
INSERT INTO control (version) VALUES (0);

-- One row: the CA that signs the broker's certificate and nothing else. Opening its key checks the master key.
CREATE TABLE broker_authority (
    single      boolean PRIMARY KEY DEFAULT true CHECK (single),
    certificate bytea NOT NULL,
    sealed_key  bytea NOT NULL,
    -- The top of the chain, if the last broker presented a certificate that the operator brought.
    brought     bytea
);

CREATE TABLE tenants (
    id                  bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name                text COLLATE "C" NOT NULL UNIQUE,
    created             bigint NOT NULL,
    suspended           boolean NOT NULL DEFAULT false,
    auto_enroll         text,
    -- 0 means no limit.
    publish_rate        bigint NOT NULL,
    tenant_publish_rate bigint NOT NULL,
    max_topics          bigint NOT NULL,
    max_sessions        bigint NOT NULL,
    max_bytes           bigint NOT NULL,
    max_payload         bigint NOT NULL,
    max_device_sessions bigint NOT NULL,
    policy_version      bigint NOT NULL DEFAULT 0,
    changed             bigint NOT NULL,
    trust_changed       bigint NOT NULL,
    topics_changed      bigint NOT NULL DEFAULT 0
);

CREATE TABLE anchors (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id    bigint NOT NULL REFERENCES tenants ON DELETE CASCADE,
    certificate  bytea NOT NULL,
    -- OpenSSL's hash of the subject name.
    subject_hash bigint NOT NULL,
    -- SHA-256 of the public key.
    key_hash     bytea NOT NULL,
    -- Only for a CA that coapost made.
    sealed_key   bytea
);
CREATE INDEX ON anchors (tenant_id);
CREATE INDEX ON anchors (key_hash);

-- A removed device keeps its row, so that its credentials stay revoked.
CREATE TABLE devices (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id bigint NOT NULL REFERENCES tenants ON DELETE CASCADE,
    name      text COLLATE "C" NOT NULL,
    roles     text[] NOT NULL,
    created   bigint NOT NULL,
    revoked   boolean NOT NULL DEFAULT false,
    removed   boolean NOT NULL DEFAULT false,
    changed   bigint,
    UNIQUE (tenant_id, name)
);
CREATE INDEX ON devices (changed) WHERE changed IS NOT NULL;

CREATE TABLE credentials (
    -- A PSK identity, or the SHA-256 of a certificate's signed part.
    key        bytea NOT NULL,
    tenant_id  bigint NOT NULL,
    device_id  bigint NOT NULL REFERENCES devices ON DELETE CASCADE,
    created    bigint NOT NULL,
    serial     bytea,
    -- As in revoked_serials.
    issuer     bigint,
    not_after  bigint,
    sealed_psk bytea,
    -- When its rotation overlap ends, or 0 once it is revoked.
    ends       bigint,
    PRIMARY KEY (key, tenant_id)
);
CREATE INDEX ON credentials (device_id);

-- Certificates that need not have been seen: from a revocation list (by issuer), or of one device.
-- No serial has a leading zero, so \x00 stands for all of an issuer that was removed, and \x0000 of one that was revoked.
CREATE TABLE revoked_serials (
    tenant_id bigint NOT NULL REFERENCES tenants ON DELETE CASCADE,
    serial    bytea NOT NULL,
    -- The first 8 bytes of the SHA-256 of the issuer's public key, or 0.
    issuer    bigint NOT NULL,
    -- Or 0.
    device_id bigint NOT NULL,
    PRIMARY KEY (tenant_id, serial, issuer, device_id)
);

-- Credentials, with those of a CA that was removed or revoked counted as revoked.
CREATE VIEW credential_standing AS
SELECT key, tenant_id, device_id, created, serial, issuer, not_after,
       CASE WHEN EXISTS (SELECT FROM revoked_serials r
                         WHERE r.tenant_id = c.tenant_id AND r.serial IN ('\x00', '\x0000') AND r.issuer = c.issuer)
            THEN 0 ELSE ends END AS ends
FROM credentials c;

CREATE TABLE policies (
    tenant_id bigint NOT NULL REFERENCES tenants ON DELETE CASCADE,
    version   bigint NOT NULL,
    source    text NOT NULL,
    -- SHA-256 of the source.
    digest    bytea NOT NULL,
    applied   bigint NOT NULL,
    actor     text NOT NULL,
    note      text NOT NULL,
    PRIMARY KEY (tenant_id, version)
);

-- Whoever adds or removes a tenant's topics locks its row here first.
CREATE TABLE usage (
    tenant_id bigint PRIMARY KEY REFERENCES tenants ON DELETE CASCADE,
    topics    bigint NOT NULL DEFAULT 0,
    bytes     bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 20);

-- The free space in each page lets a publish replace a row without touching an index.
CREATE TABLE topics (
    tenant_id     bigint NOT NULL REFERENCES usage ON DELETE CASCADE,
    path          text COLLATE "C" NOT NULL,
    format        integer NOT NULL,
    attributes    text NOT NULL,
    -- Seconds.
    lifetime      bigint,
    -- NULL despite a lifetime: a parent that is overdue and stays for its children.
    expires       bigint,
    version       bigint NOT NULL,
    -- NULL without a value.
    tag           bigint,
    value_expires bigint,
    payload       bytea NOT NULL,
    PRIMARY KEY (tenant_id, path)
) WITH (fillfactor = 70);
ALTER TABLE topics ALTER payload SET STORAGE EXTERNAL;
CREATE INDEX ON topics (expires) WHERE expires IS NOT NULL;

-- The broker that runs, or ran last.
CREATE TABLE brokers (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    started bigint NOT NULL,
    -- Its latest figures, in JSON.
    report  text
);

CREATE TABLE sightings (
    device_id bigint PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    seen      bigint NOT NULL,
    address   text NOT NULL
) WITH (fillfactor = 70);

-- Refusals of known devices, with repeats folded. Only each device's latest are kept.
CREATE TABLE denials (
    device_id bigint NOT NULL REFERENCES devices ON DELETE CASCADE,
    -- A policy's action and a topic, or 'connect' and the cause of a failed handshake.
    action    text COLLATE "C" NOT NULL,
    target    text COLLATE "C" NOT NULL,
    detail    text NOT NULL,
    first     bigint NOT NULL,
    last      bigint NOT NULL,
    count     bigint NOT NULL,
    PRIMARY KEY (device_id, action, target)
);

-- Written at a clean stop, and emptied by the next start before it serves.
CREATE TABLE saved_sessions (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    sealed bytea NOT NULL
);

-- It names its tenant in text, and outlives it.
CREATE TABLE audit (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    time   bigint NOT NULL,
    tenant text COLLATE "C" NOT NULL,
    actor  text NOT NULL,
    action text NOT NULL,
    detail text NOT NULL
);
CREATE INDEX ON audit (tenant, id);
