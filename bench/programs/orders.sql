-- Loads, indexes, joins, rewrites and thins an in-memory database. The parameter $rows sets its size.
CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT, region INTEGER);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, amount INTEGER, note TEXT);

INSERT INTO customers
SELECT value, printf('customer %d', value * 7919 % 100003), value % 50 FROM generate_series(0, $rows / 10);
INSERT INTO orders
SELECT value, value * 31 % ($rows / 10 + 1), value * 17 % 1000, printf('%d %.*c', value * 613 % 9973, value % 200, 'n')
FROM generate_series(1, $rows);
CREATE INDEX orders_by_customer ON orders (customer);
CREATE INDEX orders_by_note ON orders (note);

SELECT count(*), sum(length(notes)) FROM (
    SELECT group_concat(upper(note)) AS notes
    FROM customers JOIN orders ON customer = customers.id GROUP BY name
);
SELECT sum(length(json_object('id', id, 'note', replace(note, 'nnn', 'many'), 'sums', json_array(amount, customer))))
FROM orders;
UPDATE orders SET note = note || hex(amount) WHERE id % 3 = 0;
DELETE FROM orders WHERE amount % 4 = 0;
SELECT count(DISTINCT substr(note, 1, 12)), sum(amount) FROM orders;
