SELECT "orders".* FROM "orders" WHERE "orders"."note" LIKE ? ESCAPE '\' LIMIT ?2 OFFSET ?3
select doc ->> '$.a', doc -> 'b', j.value from orders, json_each(orders.doc) j
select datetime('now', '-1 day'), julianday(placed), unixepoch(), printf('%d', id), iif(id, 1, 0), total(total), group_concat(note, ',') from orders
select [id], `note`, cast(total as integer) from orders not indexed where note is not 'a' and id is 1 and note not glob 'b*' and note collate nocase = 'c'
select count(*) filter (where id > 1) over (order by id groups between 1 preceding and current row exclude ties) from orders
with recursive n(i) as (values (1) union all select i + 1 from n limit 3) select * from n
select name, sql from sqlite_master where type == 'table' and name notnull and name not null limit 1, 2
select x'41', 0x1f, id % 2, id & 1, replace(note, 'a', 'b'), instr(note, 'a'), substr(note, 1, 2), max(id, 1) from orders
explain query plan select * from orders cross join customers using (id)
select id, interval from (select 1 as id, 2 as interval) top
select o.id from orders o left join (customers c, customers d) on c.id = o.id
select o.id from (orders o, customers c), (customers d, customers e)
select open.id, o.id sort, o.id end, o.id view from orders open, orders o
select id from orders where (id, total) is distinct from (1, 2) limit 1 + 1, 2
