-- What real handsets need: an ID for each service, more of the group document, and the documents' settings.

ALTER TABLE users ADD COLUMN mcdata_id text, ADD COLUMN mcdata_id_key text,
    ADD COLUMN mcvideo_id text, ADD COLUMN mcvideo_id_key text;
CREATE INDEX ON users (mcdata_id_key) WHERE mcdata_id_key IS NOT NULL;
CREATE INDEX ON users (mcvideo_id_key) WHERE mcvideo_id_key IS NOT NULL;

ALTER TABLE groups ADD COLUMN alert_services jsonb,
    ADD COLUMN disabled boolean NOT NULL DEFAULT false,
    ADD COLUMN members_may_subscribe boolean NOT NULL DEFAULT false,
    ADD COLUMN forbidden_deaffiliation_aliases jsonb NOT NULL DEFAULT '[]',
    ADD COLUMN forbidden_deaffiliation_if_last_aliases jsonb NOT NULL DEFAULT '[]';
CREATE INDEX ON groups (id) WHERE open;

ALTER TABLE areas ADD COLUMN functional_alias name_id REFERENCES functional_aliases DEFERRABLE INITIALLY DEFERRED;
CREATE INDEX ON areas (functional_alias) WHERE functional_alias IS NOT NULL;

-- One row, which the mcx-admin that serves the documents writes when it starts.
CREATE TABLE document_settings (
    id name_id PRIMARY KEY,
    settings jsonb NOT NULL
);

ALTER TABLE bindings ADD COLUMN handset jsonb;
ALTER TABLE publications ADD COLUMN settings jsonb;
ALTER TABLE activations ADD COLUMN by_area boolean;
ALTER TABLE subscriptions ADD COLUMN documents jsonb;
ALTER TABLE group_states ADD COLUMN in_peril boolean;

-- The functional alias that a user has bound to a group.
CREATE TABLE alias_bindings (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    "group" name_id NOT NULL,
    functional_alias name_id NOT NULL,
    written_at timestamptz NOT NULL
);

CALL follow('document_settings', 'alias_bindings');

CREATE INDEX ON users (dedicated_alert_group) WHERE dedicated_alert_group IS NOT NULL;
