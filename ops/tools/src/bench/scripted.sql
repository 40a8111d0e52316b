CREATE EXTENSION IF NOT EXISTS postgis;
CREATE SCHEMA scripted;
CREATE TABLE scripted.areas AS SELECT id::text, ST_GeomFromGeoJSON(geometry) AS outline FROM public.areas;
CREATE INDEX ON scripted.areas USING gist (outline);
ANALYZE scripted.areas;
CREATE UNLOGGED TABLE scripted.states (client text PRIMARY KEY, place geometry, areas text[]) WITH (fillfactor = 45);

-- Stores where the client is, and says whether its areas have changed. The codes are those of TS 23.032.
CREATE FUNCTION scripted.report(who text, longitude integer, latitude integer) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    here geometry := ST_Point((longitude << 8) * 180.0::float8 / 2147483648, latitude * 90.0::float8 / 8388608, 4326);
    now_in text[] := ARRAY(SELECT id FROM scripted.areas WHERE ST_Contains(outline, here) ORDER BY id);
    was_in text[] := (SELECT areas FROM scripted.states WHERE client = who);
BEGIN
    INSERT INTO scripted.states VALUES (who, here, now_in) ON CONFLICT (client) DO UPDATE SET place = here, areas = now_in;
    RETURN was_in IS DISTINCT FROM now_in;
END $$;
