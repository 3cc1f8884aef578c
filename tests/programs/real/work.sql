-- An index, deletions, a sort on several threads and a rebuild.
PRAGMA threads = 2;
CREATE TABLE item(id INTEGER PRIMARY KEY, name TEXT, body BLOB);
WITH RECURSIVE counter(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM counter WHERE i < 40000)
INSERT INTO item SELECT i, printf('%08x', i * 2654435761 % 4294967296), zeroblob(i * 7 % 500) FROM counter;
CREATE INDEX by_name ON item(name);
DELETE FROM item WHERE id % 3 = 0;
VACUUM;
SELECT substr(name, 1, 1), count(*), sum(length(body)), length(group_concat(name)) FROM item GROUP BY 1;
PRAGMA integrity_check;
