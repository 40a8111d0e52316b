-- No node is running, so the triggers that log changes have nobody to tell. The names are those of identities.rs.
SET session_replication_role = replica;
SET synchronous_commit = off;
CREATE TEMPORARY VIEW fleet AS
    SELECT n, 'imsi-' || imsi AS name, 'sip:' || imsi || '@mcptt.mnc001.mcc001.3gppnetwork.org' AS mc_id,
        'sip:' || imsi || '@ims.mnc001.mcc001.3gppnetwork.org' AS address,
        'emergency-line-' || lpad((CASE WHEN n < {clients} THEN width_bucket(n, ARRAY{first_members}) - 1 ELSE n - {clients} END)::text, 6, '0') AS "group",
        'urn:uuid:5d0c3a52-7f3c-4b1e-9a52-' || lpad(n::text, 12, '0') AS client_id, n % 2 = 0 AS by_register,
        now() + interval '4294967295 seconds' AS forever, now() + interval '600000 seconds' AS registered_until
    FROM generate_series(0, {users} - 1) n, concat('00101', lpad(n::text, 10, '0')) imsi;

-- STEP
INSERT INTO groups (id, group_id, group_id_key, open, emergency_alerts, preconfigured_group_use_only, services)
    SELECT "group", uri, uri, false, true, false, '["mcptt", "mcdata", "mcvideo"]'
    FROM (SELECT "group", 'sip:' || "group" || '@mcptt.mnc001.mcc001.3gppnetwork.org' AS uri FROM fleet WHERE n >= {clients}) t;
INSERT INTO users (id, mc_id, mc_id_key, organization, permissions, services, implicit_affiliations, compatibility)
    SELECT name, mc_id, mc_id, 'North Rail', '["report-location", "activate-emergency-alert", "cancel-emergency-alert"]',
        '["mcptt", "mcdata", "mcvideo"]', '[]', '[]'
    FROM fleet;
INSERT INTO group_members (owner, "user") SELECT "group", name FROM fleet;
-- What a token leaves behind: half the clients have given it in their REGISTER, and half in a PUBLISH of their settings.
INSERT INTO bindings (id, "user", service, client_id, address, registered, registration, handset, since, expires_at, written_at)
    SELECT name || '/mcptt/' || client_id, name, 'mcptt', client_id, address, by_register, CASE WHEN by_register THEN left(md5(name), 16) END,
        jsonb_build_object('instance', 2 * n + 1, 'contact', 2 * n + 1), now(), registered_until, now()
    FROM fleet;
INSERT INTO clients (id, "user", service, address, authorised, node, seen_at, configured, written_at)
    SELECT name || '/mcptt/' || address, name, 'mcptt', address, true, 'node' || n / 10 % {nodes}, now(), '{configured}', now() FROM fleet;

-- STEP
INSERT INTO affiliations (id, "user", service, "group", client_id, address, status, since, joined, expires_at, written_at)
    SELECT name || '/mcptt/' || "group" || ' ' || client_id, name, 'mcptt', "group", client_id, address,
        'affiliated', now(), now(), forever, now()
    FROM fleet;
INSERT INTO publications (id, "user", service, kind, scope, publisher, serial, version, p_id, settings, takeover_possible,
                          fingerprints, published_at, expires_at, written_at)
    SELECT name || '/mcptt/' || kind || ' ' || client_id, name, 'mcptt', kind, client_id, address, left(md5(name || kind), 24), 1,
        CASE kind WHEN 'affiliations' THEN left(md5(address), 16) END, CASE kind WHEN 'settings' THEN jsonb_build_object('id', client_id, 'is_automatic', true, 'profile_index', 1) END,
        '[]', jsonb_build_array(n), now(), CASE kind WHEN 'settings' THEN registered_until ELSE forever END, now()
    FROM fleet, unnest(CASE WHEN by_register THEN ARRAY['affiliations'] ELSE ARRAY['affiliations', 'settings'] END) kind;
