SELECT "orders".* FROM "orders" WHERE "orders"."id" IN (1, 2, 3) ORDER BY "orders"."id" ASC NULLS LAST LIMIT 10 OFFSET 5
SELECT 1 AS one FROM "orders" WHERE "orders"."note" ILIKE '%a%' ESCAPE '!' LIMIT 1
select o1_0.id,o1_0.total from orders o1_0 left join customers c1_0 on c1_0.id=o1_0.customer_id offset 0 rows fetch first 10 rows only
SELECT COUNT(*) AS "__count" FROM "orders" WHERE UPPER("orders"."note"::text) LIKE UPPER('a%')
SELECT DATE_TRUNC('month', "orders"."placed" AT TIME ZONE 'UTC') AS "m", SUM("total") FROM "orders" GROUP BY 1 HAVING SUM("total") > 0
SELECT EXISTS(SELECT 1 FROM orders WHERE NOT (total IS DISTINCT FROM 3))
SELECT COALESCE(JSONB_AGG("j") FILTER (WHERE "j" IS NOT NULL), '[]') FROM (SELECT JSONB_BUILD_OBJECT('id', id) AS "j" FROM orders) AS "t"
select doc #>> '{a,b}', doc ?| array['a'], doc - 'k', doc #- '{a}', doc @? '$.a', doc || '{}'::jsonb from orders where doc ? 'a'
select doc['a'], (array[1, 2, 3])[1:2], array(select id from orders), cardinality('{}'::int[]) from orders
select * from orders o, jsonb_to_recordset('[]') as x(a int, b text), unnest(array[1]) with ordinality as u(v, n)
select sum(total) over (order by placed rows between 2 preceding and current row exclude current row), lag(id, 1) over w from orders window w as (partition by customer_id)
select percentile_cont(0.5) within group (order by total), string_agg(distinct note, ',' order by note), bool_or(total > 1) from orders
select customer_id, grouping(note), count(*) from orders group by grouping sets ((customer_id), (note), ()), rollup (total), cube (id)
with a as materialized (select id from orders), b as not materialized (select 1) select * from a, b
select case when total between symmetric 5 and 1 then 'a' else 'b' end, nullif(id, 0), greatest(id, 1), least(id, 2) from only orders
select cast(total as double precision), id::character varying(10), placed::timestamp(0) with time zone, interval '2' day, date '2020-01-01' from orders
select substring(note from 1 for 2), position('a' in note), trim(both 'x' from note), overlay(note placing 'a' from 1), note similar to 'a%' from orders
select note ~* '^a', note !~ 'b', note collate "C", note isnull, note notnull, id % 2, id ^ 2, @ id, |/ 4.0 from orders
select ts_rank(to_tsvector('english', note), plainto_tsquery('a')) from orders where to_tsvector(note) @@ websearch_to_tsquery('a')
select (id, total) > (1, 2), row(1, 2), id = all (select 1), id <> any (array[1]) from orders
select current_date, current_timestamp(3), localtime, current_user, current_schema(), age(placed), to_char(placed, 'YYYY'), make_interval(days => 1) from orders
select * from orders tablesample bernoulli (10) repeatable (1)
select * from orders natural join customers full outer join customers c2 using (id) cross join lateral (values (1)) v(n)
(select id from orders order by id limit 1) except all (select id from customers) intersect select 1
select a.attname, pg_catalog.format_type(a.atttypid, a.atttypmod), pg_get_expr(null, 0) from pg_catalog.pg_attribute a where a.attrelid = 'orders'::regclass
select table_name from information_schema.tables where table_schema = any (current_schemas(false))
select row_to_json(o), (o).id, to_jsonb(o.*), md5(note), gen_random_uuid(), random(), round(total::numeric, 2), split_part(note, ',', 1) from orders o
select E'it\'s for update', U&'d\0061t', B'01', X'ff', $a$ into $$ $a$, 1e3, .5, 1.e2, 2*-3
select id as update, id as "into", o.note as delete, count(*) over () as share from orders o
select distinct on (customer_id) customer_id, extract(epoch from now() - placed)::bigint from orders order by customer_id, placed desc limit all
select (placed, placed) overlaps (now(), now()), note is not null is true, concat_ws(' ', variadic array['a']), id operator(pg_catalog.+) 1 from orders
with recursive t(n) as (values (1) union all select n + 1 from t where n < 3) select n from t
explain (analyze, format json) select * from orders
select
select * from orders where note like any (array['a%']) and note not ilike all (array['b%']) order by id using <
select xmlelement(name a, note), xmlforest(id) from orders
select * from rows from (generate_series(1, 2), generate_series(1, 3))
select count(distinct (id, note)), mode() within group (order by id), array_agg(id order by id desc) filter (where id > 0) from orders
select note is nfc normalized, normalize(note), '1 day'::interval day to second, '{a}'::text[][], 'a'::"char", 1::pg_catalog.int8 from orders
select * from orders order by id fetch first 1 row with ties
select id from orders order by id fetch next (5::int) rows only
select (jsonb_each(doc)).* from orders
select settings.id, interval '1 day', cast('1 day' as interval), last_value(id) over () from orders settings
select id, interval from (select 1 as id, 2 as interval) top
select id from orders where doc @> all (select '{}'::jsonb) or note ~* some (array['a']) or doc ? any (array['a']) or note ~~ any ('{a}') or note not like some (array['a']) or id operator(pg_catalog.=) any (array[1])
with recursive t(id) as (select 1 union all select id + 1 from t where id < 3) search depth first by id set ord select * from t order by ord
with recursive t(id, n) as (select 1, 1 union all select id + 1, n from t where id < 3) search breadth first by id, n set ord cycle id, n set seen to 'y' default 'n' using path, u as (select 1) select * from t, u
select count(*) cycle, max(id) search from orders
select o.id from orders o tablesample system_rows (2 + 3) join customers c tablesample public.system_rows(1) on true
select * from orders o, lateral jsonb_to_record(o.doc) as (a int, "B" numeric(10, 2), c text[] collate "C")
select * from rows from (jsonb_to_recordset('[]') as (a int, b text), generate_series(1, 2)) with ordinality as x(a, b, c, n)
select sum(total) over (order by placed range '1 day'::interval preceding), sum(total) over (order by placed range between interval '1' day preceding and '1 day'::interval following) from orders
select sum(total) over (order by id rows between '1'::int preceding and (1 + 1) following), sum(total) over (order by placed range between cast('1 day' as interval) preceding and '1 hour' following) from orders
select sum(total) over (order by placed range between '1 day'::interval * 2 preceding and current row), sum(id) over (order by id groups between 1 preceding and unbounded following exclude ties) from orders
select id from orders order by id offset (1 - 1) rows fetch next (select 2) rows with ties
select id from orders fetch first cast(1 as int) row only offset 0
select id from orders order by id fetch first +1 rows only
select last_value(id) over () last_value from orders order by last_value
select last_value from (select last_value(id) over () from orders) q
select max(id) as last_value, true as is_called from orders order by last_value
select hashtextextended(note, 0), hashint4(id), int8send(id), text_larger(note, 'b') from orders
select xmlelement(name "o", xmlattributes(id as "Id", note, total + 1 as t), xmlelement(name n, note), xmlforest(id as i, note)) from orders
select xmlserialize(content xmlagg(xmlelement(name o, id) order by id) as text), xmlpi(name php, 'a'), xmlpi(name a) from orders
select xmlparse(document '<a/>'), xmlparse(content note preserve whitespace) is not document, xmlroot('<a/>'::xml, version '1.0', standalone yes), xmlroot('<a/>'::xml, version no value) from orders
select xmlexists('//a' passing by ref '<a/>'), xmlexists('//a' passing xmlparse(content '<a/>') by value), xpath('/a', '<a/>'), xmlconcat('<a/>', '<b/>') from orders
select x.* from orders, xmltable('/r' passing xmlparse(document '<r/>') columns id int path '@id', n for ordinality, t text default 'a' not null) x
select start.id, sample.id, view.id from orders start join customers sample on true, customers view
select id format, total sort from orders format
select id from orders *
select collation for (note), note like 'a' escape '!', placed at time zone 'utc' at time zone 'utc' from orders
select id from orders group by distinct id, rollup (id, total)
select id from orders order by id using > nulls first limit (select 1) offset (1 - 1)
select * from orders o join customers c using (id) as j
select substring(note similar 'a' escape '#'), substring(note for 1), trim(leading from note), trim(note, 'a'), extract('epoch' from placed) from orders
select interval '1' year to month, interval(3) '1 second', timestamp with time zone '2020-01-01', double precision '1', time(0) '10:00', jsonb '{}', int4 '1', numeric(3,1) '1' from orders
select note::national character varying(3), id::bit varying(8), id::bit(8), '{1}'::int array, '{1}'::int array[1] from (select 'a' note, b'1' id) t
select make_interval(days := 1), concat(variadic array['a']), count(all id), array_agg(id order by id using <) from orders
select (array[1, 2])[:1], (array[1, 2])[1:], array[[1], [2]], array[]::int[], (select array[1])[1] from orders
select id from orders where (id, total) in ((1, 2), (3, 4)) and id not between symmetric 1 and 2 and (id = 1) is not unknown
select sum(id) over (w rows unbounded preceding), sum(id) over (w2) from orders window w as (order by id), w2 as (w)
select * from (orders o join customers c on true) j(a, b)
select * from (values (1), (2) order by 1 limit 1) v
select from orders where exists (select from customers)
select id end, case when id = 1 then 2 end end from orders
