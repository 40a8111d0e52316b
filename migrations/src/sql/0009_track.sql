-- Every column that is added here allows NULL, which is what a process that does not know it writes.

ALTER TABLE lines ADD COLUMN name text, ADD COLUMN posts jsonb, ADD COLUMN connections jsonb;
ALTER TABLE areas ADD COLUMN cells jsonb;

-- The client's serving cell, while some area is made of cells.
ALTER TABLE clients ADD COLUMN cell text;

-- The last position that the API was given for each user. The nodes apply it to the user's clients.
CREATE TABLE ground_positions (
    id name_id PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    fix jsonb NOT NULL,
    received_at timestamptz NOT NULL
) WITH (fillfactor = 45);

CALL follow('lines', 'ground_positions');
