-- Where the other nodes can reach a node without Postgres: its parameter node_uri.
ALTER TABLE nodes ADD COLUMN uri text;
