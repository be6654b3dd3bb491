-- Who published the value, and when. NULL for a value from before these columns.
ALTER TABLE topics ADD COLUMN publisher text, ADD COLUMN published bigint;

-- The version of the last change to the tenant's streams. A broker that knows an earlier one reads them again.
ALTER TABLE usage ADD COLUMN streams bigint NOT NULL DEFAULT 0;

CREATE TABLE streams (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id  bigint NOT NULL REFERENCES usage ON DELETE CASCADE,
    -- NULL once it is removed. The row goes after its last record.
    name       text COLLATE "C",
    pattern    text NOT NULL,
    partitions integer NOT NULL,
    -- Milliseconds and bytes. 0 means no limit.
    keep       bigint NOT NULL,
    keep_bytes bigint NOT NULL,
    created    bigint NOT NULL,
    UNIQUE (tenant_id, name)
);

-- Whoever changes a row locks the tenant's row in `usage` first. So offsets have no gaps, and become visible in order.
CREATE TABLE partitions (
    -- Its stream's id times 65,536, plus its number.
    id        bigint PRIMARY KEY,
    stream_id bigint NOT NULL REFERENCES streams ON DELETE CASCADE,
    -- It holds the offsets from `first` up to, and without, `next`.
    first     bigint NOT NULL DEFAULT 0,
    next      bigint NOT NULL DEFAULT 0,
    -- They count in `usage` too.
    bytes     bigint NOT NULL DEFAULT 0,
    -- The time of the record at `first`, if there is one, and the latest that any has had.
    oldest    bigint,
    newest    bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 20);
CREATE INDEX ON partitions (stream_id);

-- There is no foreign key, which would cost a lookup for each record. Times never fall within a partition.
CREATE TABLE records (
    partition_id bigint NOT NULL,
    number       bigint NOT NULL,
    time         bigint NOT NULL,
    format       integer NOT NULL,
    -- What it counts as in `usage`.
    size         integer NOT NULL,
    topic        text NOT NULL,
    device       text NOT NULL,
    payload      bytea NOT NULL,
    PRIMARY KEY (partition_id, number)
);
ALTER TABLE records ALTER payload SET STORAGE EXTERNAL;

-- The offset that a group reads next. CoAP's cursors and Kafka's committed offsets are the same rows.
CREATE TABLE cursors (
    partition_id bigint NOT NULL REFERENCES partitions ON DELETE CASCADE,
    name         text COLLATE "C" NOT NULL,
    next         bigint NOT NULL,
    -- What a Kafka client has stored with it.
    note         bytea NOT NULL,
    updated      bigint NOT NULL,
    PRIMARY KEY (partition_id, name)
) WITH (fillfactor = 50);

-- The last batches that an idempotent Kafka producer has sent to a partition.
CREATE TABLE producers (
    device_id    bigint NOT NULL REFERENCES devices ON DELETE CASCADE,
    producer     bigint NOT NULL,
    partition_id bigint NOT NULL,
    epoch        smallint NOT NULL,
    -- For each batch, oldest first: its first sequence number, its length, and its first offset or -1.
    batches      bigint[] NOT NULL,
    updated      bigint NOT NULL,
    PRIMARY KEY (device_id, producer, partition_id)
) WITH (fillfactor = 50);
