-- What the nodes write. Most ids read <user>/<service>/<name>. There are no foreign keys, because a
-- node's write must succeed even if it comes late from a journal; the nodes drop what has lost its
-- user or group. written_at lets such a late write yield to a newer one.

CREATE TABLE nodes (
    id name_id PRIMARY KEY,
    seen_at timestamptz NOT NULL,
    stopped boolean NOT NULL,
    metrics jsonb NOT NULL
);
CREATE VIEW live_nodes AS
    SELECT id FROM nodes WHERE NOT stopped AND seen_at > now() - interval '5 seconds';

CREATE TABLE alerts (
    id name_id PRIMARY KEY,
    service text NOT NULL,
    "group" name_id,
    group_uri text NOT NULL,
    originator name_id NOT NULL,
    originator_uri text NOT NULL,
    address text,
    organization text,
    functional_alias text,
    location jsonb,
    criteria text,
    additional_information text,
    fingerprint text,
    node text NOT NULL,
    raised_at timestamptz NOT NULL,
    ended_at timestamptz,
    cancellation jsonb,
    written_at timestamptz NOT NULL
);
CREATE INDEX ON alerts (ended_at);
CREATE INDEX ON alerts (originator);

CREATE FUNCTION skip_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
CREATE TRIGGER an_alert_ends_once BEFORE UPDATE ON alerts FOR EACH ROW
    WHEN (OLD.ended_at IS NOT NULL AND NEW.ended_at IS NULL) EXECUTE FUNCTION skip_row();

CREATE TABLE deliveries (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    address text NOT NULL,
    alert name_id NOT NULL,
    group_uri text NOT NULL,
    originator_uri text NOT NULL,
    state text NOT NULL,
    due_at timestamptz NOT NULL,
    delivered_at timestamptz,
    cancelled_at timestamptz,
    attempts bigint NOT NULL,
    last_status integer,
    sender text,
    written_at timestamptz NOT NULL
) WITH (fillfactor = 45);
CREATE INDEX ON deliveries (alert);

CREATE TABLE group_states (
    id name_id PRIMARY KEY,
    "group" name_id NOT NULL,
    service text NOT NULL,
    in_emergency boolean NOT NULL,
    communication_until timestamptz,
    written_at timestamptz NOT NULL
);

CREATE TABLE clients (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    address text NOT NULL,
    node text NOT NULL,
    seen_at timestamptz NOT NULL,
    configured text,
    checkpoint jsonb,
    written_at timestamptz NOT NULL
);

CREATE TABLE bindings (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    client_id text NOT NULL,
    address text NOT NULL,
    registered boolean NOT NULL,
    since timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

CREATE TABLE publications (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    kind text NOT NULL,
    scope text NOT NULL,
    publisher text NOT NULL,
    serial text NOT NULL,
    version bigint NOT NULL,
    p_id text,
    takeover_possible jsonb NOT NULL,
    published_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

CREATE TABLE affiliations (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    "group" name_id NOT NULL,
    client_id text NOT NULL,
    address text NOT NULL,
    status text NOT NULL,
    since timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);
CREATE INDEX ON affiliations ("group");

CREATE TABLE activations (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    functional_alias name_id NOT NULL,
    client_id text NOT NULL,
    address text NOT NULL,
    since timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);
CREATE INDEX ON activations (functional_alias);

-- Two nodes may each give away an alias's last place. The first to commit keeps it.
CREATE FUNCTION limit_activations() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    most integer := (SELECT max_activations FROM functional_aliases WHERE id = NEW.functional_alias);
BEGIN
    IF most IS NULL THEN
        RETURN NEW;
    END IF;
    PERFORM pg_advisory_xact_lock(hashtext('mcx alias'), hashtext(NEW.functional_alias));
    IF (SELECT count(DISTINCT "user") >= most AND NOT bool_or("user" = NEW."user") FROM activations
        WHERE functional_alias = NEW.functional_alias AND service = NEW.service) THEN
        RETURN NULL;
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER within_limit BEFORE INSERT ON activations FOR EACH ROW EXECUTE FUNCTION limit_activations();

CREATE TABLE subscriptions (
    id name_id PRIMARY KEY,
    subject name_id NOT NULL,
    service text NOT NULL,
    watch jsonb NOT NULL,
    filter text,
    subscriber text NOT NULL,
    "user" name_id,
    dialog jsonb NOT NULL,
    event_id text,
    local_cseq bigint NOT NULL,
    remote_cseq bigint NOT NULL,
    notified text,
    echoed timestamptz NOT NULL,
    node text NOT NULL,
    expires_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

CREATE TABLE area_states (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    address text NOT NULL,
    kind text NOT NULL,
    "group" name_id,
    group_uri text,
    visits jsonb NOT NULL,
    acknowledged boolean NOT NULL,
    unsure boolean NOT NULL,
    sender text,
    written_at timestamptz NOT NULL
);

CREATE TABLE notices (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    address text NOT NULL,
    topic text NOT NULL,
    serial text NOT NULL,
    function text NOT NULL,
    body jsonb NOT NULL,
    node text NOT NULL,
    expires_at timestamptz NOT NULL,
    sender text,
    written_at timestamptz NOT NULL
);

CREATE TABLE location_queries (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    serial text NOT NULL,
    requester name_id NOT NULL,
    requester_address text NOT NULL,
    request jsonb NOT NULL,
    expires_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

CREATE TABLE anchors (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    latitude double precision NOT NULL,
    longitude double precision NOT NULL,
    received_at timestamptz NOT NULL,
    written_at timestamptz NOT NULL
);

-- The API writes an order, and one node adds its outcome.
CREATE TABLE orders (
    id name_id PRIMARY KEY,
    "order" jsonb NOT NULL,
    expires_at timestamptz NOT NULL,
    outcome jsonb,
    written_at timestamptz NOT NULL DEFAULT '-infinity'
);

CALL follow('alerts', 'deliveries', 'group_states', 'clients', 'bindings', 'publications', 'affiliations',
            'activations', 'subscriptions', 'area_states', 'notices', 'location_queries', 'anchors', 'orders');

-- Positions are soft state, written behind. Deleting a user erases theirs.
CREATE TABLE positions (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL REFERENCES users ON DELETE CASCADE,
    service text NOT NULL,
    address text NOT NULL,
    latitude double precision NOT NULL,
    longitude double precision NOT NULL,
    accuracy_m real,
    speed_kmh real,
    heading_deg real,
    time timestamptz,
    received_at timestamptz NOT NULL
) WITH (fillfactor = 45);
CREATE INDEX ON positions ("user");

CREATE TABLE position_history (LIKE positions, FOREIGN KEY ("user") REFERENCES users ON DELETE CASCADE);
CREATE INDEX ON position_history ("user", received_at);
CREATE INDEX ON position_history USING brin (received_at);

-- Writers take turns from their first event to their commit, so positions become visible in order
-- and a reader needs to remember one number only. Events are therefore written last.
CREATE TABLE events (
    position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id name_id NOT NULL UNIQUE,
    type text NOT NULL,
    time timestamptz NOT NULL,
    data jsonb NOT NULL
);
CREATE INDEX ON events USING brin (time);

CREATE FUNCTION take_turn() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtext('mcx events'), 0);
    RETURN NULL;
END $$;
CREATE TRIGGER in_turn BEFORE INSERT ON events FOR EACH STATEMENT EXECUTE FUNCTION take_turn();
