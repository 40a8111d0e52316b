-- Positions and the events of a fan-out are stored many to a row.

-- What a batch calls a client: the first 8 bytes of the SHA-256 of its row's id.
CREATE FUNCTION position_key(id text) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT ('x' || encode(substr(sha256(convert_to(id, 'UTF8')), 1, 8), 'hex'))::bit(64)::bigint
$$;
ALTER TABLE positions ADD COLUMN key bigint GENERATED ALWAYS AS (position_key(id)) STORED;
CREATE INDEX ON positions (key);
-- Rows now change seldom enough for these, by which the clients near an alert are found.
CREATE INDEX ON positions (latitude);
CREATE INDEX ON positions (received_at) WHERE speed_kmh > 0;

-- A client's position is the newest of its row in `positions` and its entries here, which mcx_model::positions packs.
CREATE TABLE position_batches (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    written_at timestamptz NOT NULL DEFAULT now(),
    count integer NOT NULL,
    packed bytea NOT NULL
);

-- A row with a bundle stands for `bundled` events of its type, from within a second of its time. Its position is that
-- of the last, and its other columns are those of the first. Each is [id, {"type", "time", "data"}].
ALTER TABLE events ADD COLUMN bundled integer, ADD COLUMN bundle json;

CREATE FUNCTION take_positions_of_bundle() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.position := setval('events_position_seq', NEW.position + NEW.bundled - 1);
    RETURN NEW;
END $$;
CREATE TRIGGER take_positions BEFORE INSERT ON events FOR EACH ROW WHEN (NEW.bundled IS NOT NULL)
    EXECUTE FUNCTION take_positions_of_bundle();

-- Compressing these would cost more than all the rest of their write.
ALTER TABLE position_batches ALTER packed SET STORAGE EXTERNAL;
ALTER TABLE events ALTER bundle SET STORAGE EXTERNAL;
ALTER TABLE changes ALTER ids SET STORAGE EXTERNAL;
