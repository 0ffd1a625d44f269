-- An older dump may be restored over this schema, so it must be safe to run again.

-- What the cell import keeps beside the table, and no node reads. Each kind is one list, in parts.
-- 'waiting' is the rows that have no position yet, and 'undo' what the last import replaced.
CREATE TABLE IF NOT EXISTS sector_note (
    kind TEXT NOT NULL,
    part BIGINT NOT NULL,
    -- That of the change to the table `sector` which wrote it.
    revision BIGINT NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (kind, part)
);
