-- Every column that is added to an existing table allows NULL, which is what a process that does not know it writes.

CREATE TABLE alert_rules (
    id name_id PRIMARY KEY,
    name text,
    label text,
    fallback boolean NOT NULL,
    initiating_areas jsonb NOT NULL,
    areas jsonb NOT NULL,
    reach_s integer,
    radius_m double precision,
    margin_m double precision,
    participants jsonb NOT NULL,
    services jsonb NOT NULL
);

-- A user's alerts that have superseded each other are a chain, which has the id of the first.
ALTER TABLE alerts ADD COLUMN first_alert name_id, ADD COLUMN scope text, ADD COLUMN rules jsonb, ADD COLUMN raised_by text;
CREATE INDEX ON alerts (coalesce(first_alert, id));
ALTER TABLE deliveries ADD COLUMN first_due_at timestamptz, ADD COLUMN cancellation_due_at timestamptz, ADD COLUMN is_adhoc boolean;

-- A node that does not know these columns must not empty them when it writes a row again.
CREATE FUNCTION keep_alert_columns() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.first_alert := coalesce(NEW.first_alert, OLD.first_alert);
    NEW.scope := coalesce(NEW.scope, OLD.scope);
    NEW.rules := coalesce(NEW.rules, OLD.rules);
    NEW.raised_by := coalesce(NEW.raised_by, OLD.raised_by);
    RETURN NEW;
END $$;
CREATE TRIGGER keep_columns BEFORE UPDATE ON alerts FOR EACH ROW EXECUTE FUNCTION keep_alert_columns();

CREATE FUNCTION keep_delivery_columns() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.first_due_at := coalesce(NEW.first_due_at, OLD.first_due_at, OLD.due_at);
    NEW.is_adhoc := coalesce(NEW.is_adhoc, OLD.is_adhoc);
    RETURN NEW;
END $$;
CREATE TRIGGER keep_columns BEFORE UPDATE ON deliveries FOR EACH ROW
    WHEN ((NEW.first_due_at IS NULL AND (OLD.first_due_at IS NOT NULL OR NEW.due_at > OLD.due_at)) OR (NEW.is_adhoc IS NULL AND OLD.is_adhoc))
    EXECUTE FUNCTION keep_delivery_columns();

-- Whom controllers have had told of a chain. The alerts themselves stay as they were raised.
CREATE TABLE alert_amendments (
    id name_id PRIMARY KEY,
    -- The alert whose own scope is replaced. A later one of the chain has both.
    alert name_id NOT NULL,
    scope text,
    recipients jsonb NOT NULL
);

CALL follow('alert_rules', 'alert_amendments');

-- The chains that controllers have merged into another's incident.
CREATE TABLE alert_merges (id name_id PRIMARY KEY, incident name_id NOT NULL);
CREATE INDEX ON alert_merges (incident);

CREATE FUNCTION incident_of(chain name_id) RETURNS name_id LANGUAGE sql STABLE AS $$
    SELECT coalesce((SELECT incident FROM alert_merges WHERE id = chain), chain)
$$;

CREATE FUNCTION alerts_in(wanted name_id) RETURNS SETOF alerts LANGUAGE sql STABLE AS $$
    SELECT * FROM alerts WHERE coalesce(first_alert, id) = ANY (wanted || ARRAY(SELECT id FROM alert_merges WHERE incident = wanted))
$$;

-- What controllers have done. This and the next tables are deleted with their alert.
CREATE TABLE alert_actions (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    alert name_id NOT NULL REFERENCES alerts ON DELETE CASCADE,
    time timestamptz NOT NULL DEFAULT clock_timestamp(),
    action text NOT NULL,
    actor text NOT NULL,
    "by" name_id,
    text text
);
CREATE INDEX ON alert_actions (alert);

CREATE TABLE alert_reviews (
    alert name_id PRIMARY KEY REFERENCES alerts ON DELETE CASCADE,
    -- When the API last worked out who is missed, and when a process last began to.
    reviewed_at timestamptz,
    claimed_at timestamptz,
    has_areas boolean NOT NULL DEFAULT false
);

CREATE TABLE alert_misses (
    alert name_id NOT NULL REFERENCES alerts ON DELETE CASCADE,
    "user" name_id NOT NULL REFERENCES users ON DELETE CASCADE,
    reason text NOT NULL,
    distance_m double precision,
    since timestamptz NOT NULL,
    -- NULL while it holds.
    until timestamptz,
    PRIMARY KEY (alert, "user", reason, since)
);
CREATE UNIQUE INDEX ON alert_misses (alert, "user", reason) WHERE until IS NULL;
CREATE INDEX ON alert_misses ("user");

-- Many alerts may rest on one version of a large area, which is kept once.
CREATE TABLE area_versions (digest text PRIMARY KEY, definition jsonb NOT NULL);
CREATE TABLE alert_areas (
    alert name_id NOT NULL REFERENCES alerts ON DELETE CASCADE,
    area name_id NOT NULL,
    digest text NOT NULL,
    PRIMARY KEY (alert, area)
);
CREATE INDEX ON alert_areas (digest);

-- Keeps the areas that an alert rests on as they are now, unless they have been kept already: those
-- that it or its rules name, and up to 100 of its group's, first those that its originator is in.
CREATE FUNCTION keep_areas(of_alert name_id) RETURNS void LANGUAGE sql AS $$
    WITH a AS (SELECT *, (SELECT m.scope FROM alert_amendments m WHERE m.id = coalesce(first_alert, alerts.id)) AS amended FROM alerts WHERE id = of_alert),
    named AS (
        SELECT found[1] AS id FROM a, regexp_matches(concat_ws(',', a.scope, a.amended), '(?:^|[,|] *)area:([^,| ]+)', 'g') found
        UNION SELECT jsonb_array_elements_text(r.initiating_areas) FROM a JOIN alert_rules r ON a.rules ? r.id
        UNION (SELECT g.id FROM a JOIN areas g ON g."group" = a."group", LATERAL (SELECT EXISTS (SELECT FROM area_states s
                WHERE s.id > a.originator || '/' AND s.id < a.originator || '0' AND s.visits @> jsonb_build_array(jsonb_build_object('area', g.id)))) o (is_in)
            WHERE is_in OR g.kind = 'emergency-alert' ORDER BY is_in DESC, g.id LIMIT 100)),
    fresh AS (SELECT r.id, md5(r::text) AS digest, jsonb_strip_nulls(to_jsonb(r)) AS definition FROM areas r JOIN named ON named.id COLLATE "C" = r.id
        WHERE NOT EXISTS (SELECT FROM alert_areas k WHERE k.alert = of_alert AND k.area = r.id)),
    versions AS (INSERT INTO area_versions SELECT digest, definition FROM fresh ORDER BY digest ON CONFLICT DO NOTHING),
    links AS (INSERT INTO alert_areas SELECT of_alert, id, digest FROM fresh ORDER BY id ON CONFLICT DO NOTHING)
    INSERT INTO alert_reviews (alert, has_areas) SELECT id, true FROM a ON CONFLICT (alert) DO UPDATE SET has_areas = true
$$;

-- An area may be edited a moment after an alert, before the API has looked at that.
CREATE FUNCTION keep_areas_of_new_alerts() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM keep_areas(id) FROM (SELECT id FROM alerts a WHERE (ended_at IS NULL OR ended_at > now() - interval '1 minute')
        AND NOT EXISTS (SELECT FROM alert_reviews WHERE alert = a.id AND has_areas) ORDER BY id DESC LIMIT 20) unseen;
    RETURN NULL;
END $$;
CREATE TRIGGER keep_for_alerts BEFORE INSERT OR UPDATE OR DELETE ON areas FOR EACH STATEMENT EXECUTE FUNCTION keep_areas_of_new_alerts();

-- The fixes of clients near an alert. Each is [milliseconds since 1970, latitude, longitude, km/h, degrees].
CREATE TABLE incident_positions (
    id name_id PRIMARY KEY,
    "user" name_id NOT NULL,
    service text NOT NULL,
    alerts jsonb NOT NULL,
    since timestamptz NOT NULL,
    until timestamptz NOT NULL,
    fixes jsonb NOT NULL,
    written_at timestamptz NOT NULL
);
CREATE INDEX ON incident_positions (until);
CREATE INDEX ON incident_positions ("user");

-- A token may outlive its user, and then acts for nobody.
ALTER TABLE tokens ADD COLUMN "user" name_id REFERENCES users ON DELETE SET NULL, ADD COLUMN organizations jsonb;
ALTER TABLE audit_log ADD COLUMN changes jsonb;
CREATE INDEX ON users (organization) WHERE organization IS NOT NULL;

-- Who is concerned by an alert and has not heard it: those who were sent it, and then those who were not.
CREATE FUNCTION missed_of(of_alert name_id)
RETURNS TABLE ("user" name_id, reason text, distance_m double precision, since timestamptz, last_status integer) LANGUAGE sql STABLE AS $$
    SELECT d."user", 'silent', NULL::double precision, min(coalesce(first_due_at, due_at)), max(d.last_status) FILTER (WHERE state = 'pending')
        FROM deliveries d WHERE alert = of_alert AND d."user" <> (SELECT originator FROM alerts WHERE id = of_alert)
        GROUP BY d."user" HAVING count(delivered_at) = 0
    UNION ALL
    SELECT m."user", m.reason, m.distance_m, m.since, NULL FROM alert_misses m WHERE alert = of_alert AND until IS NULL
        AND m."user" NOT IN (SELECT d."user" FROM deliveries d WHERE alert = of_alert)
$$;
