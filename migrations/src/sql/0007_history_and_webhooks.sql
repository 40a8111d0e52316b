-- Names the course that this database has taken. It changes when the last transactions may have been lost:
-- when a standby is promoted, or a backup is restored. Some hosted services refuse to tell their timeline.
-- There it changes at every start of the server.
CREATE FUNCTION history() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN concat_ws(' ', 'events'::regclass::oid, (pg_control_system()).system_identifier,
        left(pg_walfile_name(pg_current_wal_lsn()), 8));
EXCEPTION WHEN OTHERS THEN
    RETURN concat_ws(' ', 'events'::regclass::oid, extract(epoch FROM pg_postmaster_start_time()));
END $$;

-- A reader may have seen events that were then lost. So with each new history, the positions skip far ahead
-- of any that it can have seen.
CREATE TABLE event_histories (
    -- The positions between these two were skipped.
    resumed_after bigint PRIMARY KEY,
    kept_until bigint NOT NULL,
    history text NOT NULL
);
INSERT INTO event_histories VALUES (0, 0, history());

CREATE OR REPLACE FUNCTION take_turn() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    kept bigint;
    resumed bigint;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtext('mcx events'), 0);
    IF history() = (SELECT history FROM event_histories ORDER BY resumed_after DESC LIMIT 1) THEN
        RETURN NULL;
    END IF;
    kept := (SELECT coalesce(max(position), 0) FROM events);
    -- The clock makes it differ when one backup is restored twice.
    resumed := greatest(nextval('events_position_seq') + 1000000000, extract(epoch FROM now())::bigint * 100000);
    PERFORM setval('events_position_seq', resumed);
    INSERT INTO event_histories VALUES (resumed, kept, history());
    INSERT INTO events (id, type, time, data) VALUES ('interrupted-' || resumed, 'log.interrupted', now(),
        jsonb_build_object('reason', 'database-replaced', 'after', kept));
    RETURN NULL;
END $$;

-- At most so many events come after a position.
CREATE FUNCTION events_after(reached bigint) RETURNS bigint LANGUAGE sql STABLE AS $$
    SELECT greatest((SELECT max(position) FROM events) - reached
        - (SELECT coalesce(sum(resumed_after - greatest(kept_until, reached)), 0) FROM event_histories WHERE resumed_after > reached), 0)
$$;

ALTER TABLE webhooks
    -- When it answered 410. It is not called again until it is replaced.
    ADD COLUMN gone_at timestamptz,
    -- While a secret is rotated, events are signed with the one before too.
    ADD COLUMN previous_secret text,
    ADD COLUMN previous_secret_until timestamptz;
