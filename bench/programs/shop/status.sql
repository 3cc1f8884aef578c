SELECT name, count(*), sum(cents) FROM orders JOIN customers ON customers.id = customer
WHERE customer = :number * 97 % 10000 GROUP BY name;
