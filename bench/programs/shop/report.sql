-- A join, a sort and an aggregate into JSON, over a share of the orders that changes with :number.
SELECT region, count(*), sum(cents), length(json_agg(json_build_object('by', name, 'note', note) ORDER BY note)::text)
FROM orders JOIN customers ON customers.id = customer
WHERE cents >= :number * 1237 % 6000
GROUP BY region ORDER BY region;

SELECT count(*), sum(cardinality(notes))
FROM (SELECT array_agg(note) AS notes FROM orders WHERE id % 7 <> :number % 7 GROUP BY customer) AS histories;
