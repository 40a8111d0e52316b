-- No node is running, so the triggers that log changes have nobody to tell.
SET session_replication_role = replica;
CREATE TEMPORARY TABLE fleet AS
    SELECT 'u' || n AS name, 'sip:u' || n || '@mcx.example' AS mc_id, 'sip:u' || n || '@ims.example' AS address,
        'g' || CASE WHEN n < {clients} THEN width_bucket(n, ARRAY{first_members}) - 1 ELSE n - {clients} END AS "group",
        'urn:uuid:' || md5(n::text)::uuid AS client_id, now() + interval '4294967295 seconds' AS forever
    FROM generate_series(0, {users} - 1) n ORDER BY ('u' || n) COLLATE "C";

INSERT INTO groups (id, group_id, group_id_key, open, emergency_alerts, preconfigured_group_use_only, services)
    SELECT "group", uri, uri, false, true, false, '["mcptt", "mcdata", "mcvideo"]'
    FROM (SELECT DISTINCT "group", 'sip:' || "group" || '@mcx.example' AS uri FROM fleet) t;
INSERT INTO users (id, mc_id, mc_id_key, public_id, public_id_key, organization, permissions, services,
                   implicit_affiliations, compatibility)
    SELECT name, mc_id, mc_id, address, address, 'North Rail',
        '["report-location", "activate-emergency-alert", "cancel-emergency-alert"]',
        '["mcptt", "mcdata", "mcvideo"]', '[]', '[]'
    FROM fleet;
INSERT INTO group_members (owner, "user") SELECT "group", name FROM fleet;
INSERT INTO affiliations (id, "user", service, "group", client_id, address, status, since, expires_at, written_at)
    SELECT name || '/mcptt/' || "group" || ' ' || client_id, name, 'mcptt', "group", client_id, address,
        'affiliated', now(), forever, now()
    FROM fleet;
INSERT INTO publications (id, "user", service, kind, scope, publisher, serial, version, takeover_possible,
                          published_at, expires_at, written_at)
    SELECT name || '/mcptt/affiliations ' || client_id, name, 'mcptt', 'affiliations', client_id, address,
        left(md5(name), 24), 1, '[]', now(), forever, now()
    FROM fleet;
