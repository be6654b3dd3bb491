-- NULL until a topic is configured. With "staged", `lifetime`, `expires` and `extended` are those of its value.
ALTER TABLE topics ADD COLUMN settings jsonb;
CREATE INDEX topics_ends ON topics (((settings ->> 'ends')::int8)) WHERE (settings ->> 'ends')::int8 IS NOT NULL;

-- Whoever changes the three tables below locks the tenant's row in `usage` first.
CREATE TABLE registrations (
    device_id  bigint PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    tenant_id  bigint NOT NULL REFERENCES usage ON DELETE CASCADE,
    -- Random. It is in the location.
    id         bigint NOT NULL UNIQUE,
    name       text COLLATE "C" NOT NULL,
    session    bigint NOT NULL,
    -- Seconds.
    lifetime   bigint NOT NULL,
    expires    bigint NOT NULL,
    -- The base that the device has named, and the one that its address stands for.
    base       text,
    source     text NOT NULL,
    -- JSON: each name with a list of its values.
    attributes text NOT NULL,
    links      text NOT NULL,
    UNIQUE (tenant_id, name)
);
CREATE INDEX ON registrations (expires);

-- A link that takes commands. Its queue is the commands of its topic that have a higher number than `answered`.
CREATE TABLE bindings (
    device_id bigint NOT NULL REFERENCES registrations ON DELETE CASCADE,
    id        bigint GENERATED ALWAYS AS IDENTITY,
    tenant_id bigint NOT NULL,
    topic     text COLLATE "C" NOT NULL,
    target    text COLLATE "C" NOT NULL,
    answered  bigint NOT NULL,
    -- How many it has lost to overflow.
    dropped   bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (device_id, id)
) WITH (fillfactor = 70);
CREATE INDEX ON bindings (tenant_id, topic, answered);

-- One row serves all links of its topic, and goes when the last has answered it. Its payload counts in `usage`.
CREATE TABLE commands (
    tenant_id bigint NOT NULL REFERENCES usage ON DELETE CASCADE,
    topic     text COLLATE "C" NOT NULL,
    number    bigint GENERATED ALWAYS AS IDENTITY,
    format    integer NOT NULL,
    expires   bigint,
    -- Published with Max-Age 0: only for a device that is awake.
    fleeting  boolean NOT NULL,
    payload   bytea NOT NULL,
    PRIMARY KEY (tenant_id, topic, number)
);
ALTER TABLE commands ALTER payload SET STORAGE EXTERNAL;
CREATE INDEX ON commands (expires) WHERE expires IS NOT NULL;
