-- One dialect for SQLite and PostgreSQL. Times are milliseconds since 1970 UTC, and each body is JSON.

-- Raised by every change to the table of the same name, so that a node polls one row.
CREATE TABLE revision (
    topic TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO revision (topic, value) VALUES ('client', 0), ('sector', 0), ('key_pool', 0);

-- In these three a removed row keeps its name with no body, so that a node can fetch only what changed.
CREATE TABLE client (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);
CREATE TABLE sector (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);
CREATE INDEX sector_revision ON sector (revision);
CREATE TABLE key_pool (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);

-- A node raises its beat after each report of password use.
CREATE TABLE node (
    name TEXT PRIMARY KEY,
    mate TEXT,
    beat BIGINT NOT NULL,
    seen BIGINT NOT NULL,
    stopped BIGINT NOT NULL
);

CREATE TABLE password_use (
    password_id TEXT NOT NULL,
    node TEXT NOT NULL,
    used_by TEXT NOT NULL,
    used BIGINT NOT NULL,
    PRIMARY KEY (password_id, node, used_by)
);

-- What each node knows of live calls. Only that node writes its rows, in rising sequence.
CREATE TABLE live_call (
    node TEXT NOT NULL,
    name TEXT NOT NULL,
    sequence BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (node, name)
);
CREATE INDEX live_call_sequence ON live_call (sequence);

-- number is the last ten digits, so that every spelling of it is found.
CREATE TABLE audit (
    at BIGINT NOT NULL,
    id BIGINT NOT NULL,
    kind TEXT NOT NULL,
    client TEXT,
    number BIGINT,
    esrd BIGINT,
    call_id TEXT,
    summary TEXT,
    body TEXT NOT NULL,
    PRIMARY KEY (at, id)
);
CREATE INDEX audit_number ON audit (number, at) WHERE number IS NOT NULL;
CREATE INDEX audit_call ON audit (call_id) WHERE call_id IS NOT NULL;
