-- A publish starts its topic's lifetime again. Writing that to the indexed `expires` would add two index entries for
-- each publish, so it goes here. A topic lives until the later of the two, and the sweep moves this one over to
-- `expires` when that falls due.
ALTER TABLE topics ADD COLUMN extended bigint;
