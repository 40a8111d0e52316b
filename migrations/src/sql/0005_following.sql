-- Every column here allows NULL, which is what a node that does not know it writes.

-- The seconds after a followed user's last fix at which the area is shown as stale, and lapses.
ALTER TABLE areas ADD COLUMN stale_after_s integer, ADD COLUMN lapse_after_s integer;

-- The functional aliases that the user lost when their authorisation lapsed, as an array of ids. An
-- area that follows one of them keeps following this user as long as nobody holds it.
ALTER TABLE anchors ADD COLUMN lost_aliases jsonb;

-- True where the client is bound by service authorisation, and not by provisioning. Such a row
-- outlives the client's last binding for a while.
ALTER TABLE clients ADD COLUMN authorised boolean;
