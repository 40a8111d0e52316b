-- Which import last wrote an area, so that a later one can replace what it made. The nodes do not read it.
CREATE TABLE area_sources (
    area name_id PRIMARY KEY REFERENCES areas ON DELETE CASCADE,
    source text NOT NULL
);
