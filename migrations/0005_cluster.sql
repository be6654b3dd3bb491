-- How many commits of a cluster have changed what the tenant's subscribers see. Each of them holds this row, so the
-- numbers have no gaps and become visible in order.
ALTER TABLE usage ADD COLUMN stamp bigint NOT NULL DEFAULT 0;

-- What each such commit has touched, for a minute. Nodes find here what NATS has not brought them.
CREATE TABLE changes (
    tenant_id bigint NOT NULL,
    stamp     bigint NOT NULL,
    time      bigint NOT NULL,
    -- Random, for each connection that writes.
    author    bigint NOT NULL,
    -- One on each line: P and the path of a publish, C and that of another change, Q and a session that has new
    -- commands, D and one that has lost its registration.
    entries   text NOT NULL,
    PRIMARY KEY (tenant_id, stamp)
);
ALTER TABLE changes ALTER entries SET STORAGE EXTERNAL;
CREATE INDEX ON changes (time);

-- One row, which no backup has. It keeps clusters apart that share a master key and their NATS servers.
CREATE TABLE cluster (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    salt   bytea NOT NULL
);

-- There is now a row for each node's number. It stays when the node stops, and keeps the number for its place.
ALTER TABLE brokers
    ADD COLUMN node       smallint NOT NULL DEFAULT 1,
    ADD COLUMN clustered  boolean NOT NULL DEFAULT false,
    -- Its machine's name and its listen addresses.
    ADD COLUMN place      text,
    ADD COLUMN kafka_host text,
    ADD COLUMN kafka_port integer;

ALTER TABLE saved_sessions ADD COLUMN node smallint NOT NULL DEFAULT 1;
