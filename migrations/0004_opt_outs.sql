-- An older dump may be restored over this schema, so it must be safe to run again.

-- Kept as the table `sector` is.
CREATE TABLE IF NOT EXISTS opt_out (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);
INSERT INTO revision (topic, value) VALUES ('opt_out', 0) ON CONFLICT (topic) DO NOTHING;
