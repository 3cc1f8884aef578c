CREATE UNLOGGED TABLE customers AS
SELECT id, 'customer ' || md5(id::text) AS name, id % 40 AS region FROM generate_series(0, 9999) AS id;

CREATE UNLOGGED TABLE orders AS
SELECT id, id * 7919 % 10000 AS customer, id * 31 % 9973 AS cents, repeat(md5(id::text), 1 + id % 4) AS note
FROM generate_series(0, 79999) AS id;

ALTER TABLE customers ADD PRIMARY KEY (id);
CREATE INDEX ON orders (customer);
VACUUM ANALYZE customers, orders;
