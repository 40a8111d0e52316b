-- Identifiers sort bytewise, so that cursors and prefix ranges mean the same in every locale.
CREATE DOMAIN name_id AS text COLLATE "C";

-- Which rows each transaction changed. A node reads the entries that its last snapshot could not
-- see, so the order in which transactions commit does not matter.
CREATE TABLE changes (
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    "table" text NOT NULL,
    ids text[] NOT NULL,
    origin text NOT NULL,
    at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON changes (xid);
CREATE INDEX ON changes USING brin (at);

CREATE FUNCTION log_change() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    writer text := coalesce(current_setting('mcx.node', true), '');
BEGIN
    INSERT INTO changes ("table", ids, origin)
        SELECT TG_TABLE_NAME, array_agg(id::text), writer FROM changed HAVING count(*) > 0;
    IF FOUND THEN
        PERFORM pg_notify('mcx_changes', writer);
    END IF;
    RETURN NULL;
END $$;

-- Makes the nodes follow a table.
CREATE PROCEDURE follow(VARIADIC tables text[]) LANGUAGE plpgsql AS $$
DECLARE
    name text;
    operation text;
BEGIN
    FOREACH name IN ARRAY tables LOOP
        FOREACH operation IN ARRAY ARRAY['insert', 'update', 'delete'] LOOP
            EXECUTE format(
                'CREATE TRIGGER log_%1$s AFTER %1$s ON %2$I REFERENCING %3$s TABLE AS changed'
                ' FOR EACH STATEMENT EXECUTE FUNCTION log_change()',
                operation, name, CASE operation WHEN 'delete' THEN 'OLD' ELSE 'NEW' END);
        END LOOP;
    END LOOP;
END $$;

CREATE TABLE location_profiles (
    id name_id PRIMARY KEY,
    normal jsonb NOT NULL,
    emergency jsonb
);

-- A column that ends in _key holds the spelling that all equal URIs share.
CREATE TABLE groups (
    id name_id PRIMARY KEY,
    group_id text NOT NULL,
    group_id_key text NOT NULL UNIQUE DEFERRABLE INITIALLY DEFERRED,
    open boolean NOT NULL,
    emergency_alerts boolean NOT NULL,
    preconfigured_group_use_only boolean NOT NULL,
    controlling_psi text,
    services jsonb NOT NULL
);

CREATE TABLE users (
    id name_id PRIMARY KEY,
    mc_id text NOT NULL,
    mc_id_key text NOT NULL UNIQUE DEFERRABLE INITIALLY DEFERRED,
    public_id text,
    public_id_key text UNIQUE DEFERRABLE INITIALLY DEFERRED,
    organization text,
    permissions jsonb NOT NULL,
    services jsonb NOT NULL,
    max_affiliations integer,
    max_authorizations integer,
    implicit_affiliations jsonb NOT NULL,
    dedicated_alert_group name_id REFERENCES groups DEFERRABLE INITIALLY DEFERRED,
    location_profile name_id REFERENCES location_profiles DEFERRABLE INITIALLY DEFERRED,
    compatibility jsonb NOT NULL
);

CREATE TABLE group_members (
    id name_id PRIMARY KEY GENERATED ALWAYS AS (owner || '/' || "user") STORED,
    owner name_id NOT NULL REFERENCES groups ON DELETE CASCADE,
    "user" name_id NOT NULL REFERENCES users ON DELETE CASCADE
);
CREATE INDEX ON group_members (owner);
CREATE INDEX ON group_members ("user");

CREATE TABLE functional_aliases (
    id name_id PRIMARY KEY,
    uri text NOT NULL,
    uri_key text NOT NULL UNIQUE DEFERRABLE INITIALLY DEFERRED,
    max_activations integer,
    allow_takeover boolean NOT NULL,
    services jsonb NOT NULL
);

CREATE TABLE functional_alias_users (
    id name_id PRIMARY KEY GENERATED ALWAYS AS (owner || '/' || "user") STORED,
    owner name_id NOT NULL REFERENCES functional_aliases ON DELETE CASCADE,
    "user" name_id NOT NULL REFERENCES users ON DELETE CASCADE
);
CREATE INDEX ON functional_alias_users (owner);
CREATE INDEX ON functional_alias_users ("user");

CREATE TABLE lines (
    id name_id PRIMARY KEY,
    geometry jsonb NOT NULL,
    start_km double precision NOT NULL,
    end_km double precision
);

CREATE TABLE areas (
    id name_id PRIMARY KEY,
    kind text NOT NULL,
    "group" name_id REFERENCES groups DEFERRABLE INITIALLY DEFERRED,
    name text,
    geometry jsonb,
    arc jsonb,
    stretch jsonb,
    follow jsonb,
    buffer_m double precision,
    exit_margin_m double precision NOT NULL,
    dwell_s integer,
    approach_s integer,
    crossing boolean NOT NULL,
    valid_from timestamptz,
    valid_until timestamptz,
    criteria jsonb NOT NULL,
    services jsonb NOT NULL
);
CREATE INDEX ON areas ("group");
CREATE INDEX ON areas (id) WHERE stretch IS NOT NULL;
CREATE INDEX ON areas (id) WHERE follow IS NOT NULL;

CALL follow('location_profiles', 'groups', 'users', 'group_members', 'functional_aliases',
            'functional_alias_users', 'areas');
