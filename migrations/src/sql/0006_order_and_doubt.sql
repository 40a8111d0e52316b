-- From here on written_at is a stamp of the nodes' logical clock, and of two writes to one row the
-- later stamp always wins. Every column that is added to an existing table allows NULL, which is what
-- a node that does not know it writes.

-- A node whose wall clock was ahead has left rows dated in the future. The logical clock would start from there.
DO $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT table_name FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
        WHERE table_schema = current_schema() AND table_type = 'BASE TABLE' AND column_name = 'written_at'
    LOOP
        EXECUTE format('UPDATE %I SET written_at = now() WHERE written_at > now() + interval ''1 minute''', name);
    END LOOP;
END $$;

-- The rows that nodes have deleted, so that an older write that comes late does not bring one back.
CREATE TABLE deletions (
    "table" text NOT NULL,
    id name_id NOT NULL,
    written_at timestamptz NOT NULL,
    PRIMARY KEY ("table", id)
);

-- A pulse belongs to the heartbeat whose seen_at it has. A node that does not know it leaves an old one behind.
ALTER TABLE nodes ADD COLUMN pulse jsonb, ADD COLUMN pulse_at timestamptz;

ALTER TABLE alerts ADD COLUMN client_id text;
ALTER TABLE deliveries ADD COLUMN arrived timestamptz;
ALTER TABLE clients ADD COLUMN taken_at timestamptz, ADD COLUMN taken_from jsonb;
ALTER TABLE bindings ADD COLUMN registration text, ADD COLUMN started timestamptz;
ALTER TABLE publications ADD COLUMN fingerprints jsonb;
ALTER TABLE affiliations ADD COLUMN joined timestamptz;
ALTER TABLE area_states ADD COLUMN started timestamptz;
ALTER TABLE notices ADD COLUMN own_alert jsonb;
ALTER TABLE anchors ADD COLUMN other_devices jsonb;

-- Cancellations that were accepted. Each also ends the earlier alerts that its node did not know of.
CREATE TABLE withdrawals (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    target jsonb NOT NULL,
    until timestamptz NOT NULL,
    cancellation jsonb NOT NULL,
    fingerprints jsonb NOT NULL,
    withdrawn_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

-- What a client was told while two nodes may have been telling it things. It is told once more.
CREATE TABLE doubts (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    address text NOT NULL,
    topic text NOT NULL,
    node text NOT NULL,
    belief jsonb NOT NULL,
    is_certain boolean NOT NULL,
    since timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

CALL follow('withdrawals', 'doubts');
