-- A small shop, the same on every install.
SET ROLE autoslo;

SELECT setseed(0.5);

CREATE TABLE customers AS
SELECT id,
       'Customer ' || id AS name,
       (ARRAY['north', 'south', 'east', 'west'])[1 + id % 4] AS region
FROM generate_series(1, 10000) AS id;

CREATE TABLE products AS
SELECT id,
       'Product ' || id AS name,
       (ARRAY['books', 'food', 'garden', 'music', 'toys'])[1 + id % 5] AS category,
       round((1 + 99 * random())::numeric, 2) AS price
FROM generate_series(1, 1000) AS id;

CREATE TABLE orders AS
SELECT id,
       1 + floor(10000 * random())::int AS customer_id,
       1 + floor(1000 * random())::int AS product_id,
       1 + floor(5 * random())::int AS quantity,
       date '2025-01-01' + floor(365 * random())::int AS ordered_on
FROM generate_series(1, 300000) AS id;

ALTER TABLE customers ADD PRIMARY KEY (id);

ALTER TABLE products ADD PRIMARY KEY (id);

ANALYZE customers, products, orders;
