CREATE TABLE tokens (
    id name_id PRIMARY KEY,
    -- SHA-256 of 256 random bits, which needs no salt and no slow hash.
    hash bytea NOT NULL UNIQUE,
    role text NOT NULL,
    created_at timestamptz NOT NULL,
    expires_at timestamptz
);

CREATE TABLE audit_log (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    time timestamptz NOT NULL DEFAULT now(),
    actor text NOT NULL,
    method text NOT NULL,
    path text NOT NULL,
    -- NULL where the API stopped before it had answered.
    status integer,
    request_id text NOT NULL
);

-- The API pages the log by this text.
CREATE INDEX ON audit_log ((lpad(id::text, 20, '0') COLLATE "C"));
CREATE INDEX ON audit_log USING brin (time);

CREATE TABLE idempotency_keys (
    actor text NOT NULL,
    key text NOT NULL,
    -- A digest of the request, to notice a key that is used for another.
    request bytea NOT NULL,
    status integer,
    content_type text,
    body bytea,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (actor, key)
);

CREATE TABLE webhooks (
    id name_id PRIMARY KEY,
    url text NOT NULL,
    secret text NOT NULL,
    types jsonb NOT NULL,
    -- The last event that the endpoint has taken, or that was not meant for it.
    position bigint NOT NULL,
    failures integer NOT NULL DEFAULT 0,
    last_error text,
    last_success_at timestamptz,
    next_attempt_at timestamptz NOT NULL DEFAULT now(),
    -- One API process at a time delivers to an endpoint.
    leased_until timestamptz NOT NULL DEFAULT '-infinity'
);
