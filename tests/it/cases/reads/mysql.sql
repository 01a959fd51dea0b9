select `orders`.* from `orders` where `orders`.`id` in (1, 2) and `note` is not null order by `id` desc limit 10 offset 5
select exists(select * from `orders` where date(`placed`) = '2020-01-01' and year(placed) > 1) as `exists`
SELECT COUNT(*) AS `__count` FROM `orders` WHERE `orders`.`note` LIKE BINARY 'a%'
select json_contains(doc, '1', '$.a'), json_value(doc, '$.a'), json_arrayagg(id), json_object('a', 1) from orders group by id
select date_add(placed, interval 1 day), placed - interval '1:2' hour_minute, timestampdiff(second, placed, now()), extract(year_month from placed) from orders
select cast(id as unsigned), cast(note as char(3) character set utf8mb4), convert(note using utf8mb4), convert(id, decimal(5, 2)), cast(id as signed integer) from orders
select id div 2, id mod 2, id <=> null, id xor 1, !id, ~id, id << 1, note regexp '^a', note not rlike 'b', note sounds like 'c', 1--1 from orders
select customer_id, sum(total) from orders group by customer_id with rollup
select * from orders use index (primary) ignore index for order by (primary) join customers using (id)
select distinct high_priority sql_small_result id from orders
select /*+ MAX_EXECUTION_TIME(100) */ /*!40001 SQL_NO_CACHE */ * from orders
select _utf8mb4'a' collate utf8mb4_bin, n'b', x'41', 0x41, b'01', 0b01, "double ""quoted"" for update", 'a' 'b'
select row_number() over (partition by customer_id order by id), sum(total) over w from orders window w as (order by id rows unbounded preceding)
with recursive n as (select 1 i union all select i + 1 from n where i < 3) select * from n
select group_concat(distinct note order by id desc separator '; '), count(distinct id, note), field(id, 1, 2), find_in_set('a', note) from orders group by id
select trim(leading 'a' from note), substring(note from 2), left(note, 1), locate('a', note), char(65 using utf8mb4), char_length(note) from orders
select * from orders where match (note) against ('a' in boolean mode)
select if(id, 1, 0), ifnull(note, ''), isnull(note), case id when 1 then 2 end, unix_timestamp(), utc_timestamp(6), curdate(), uuid(), rand() from orders
(select id from orders limit 1) union distinct (select id from customers) order by 1 limit 1, 1
select * from json_table('[1]', '$[*]' columns (n int path '$')) j
select 1 from dual
select @@version, database(), version()
select column_name from information_schema.columns where table_schema = database()
show full columns from orders
describe orders
explain format=json select * from orders
select st_distance_sphere(point(0, 0), point(1, 1)), st_astext(st_geomfromtext('point(1 1)'))
select o.id from orders o left outer join (customers c, customers d) on c.id = o.id where (o.id, o.total) in ((1, 2), (3, 4))
select id as 'a b', id 2fa, o.id as `for` from orders o where binary note = 'a'
select id from orders where match (note) against (concat('+', 'a') in boolean mode)
select id from orders where match (note) against ('a' in natural language mode with query expansion)
select id mod (2), mod(id, 2), _binary 0x41 from orders settings
select o.id from orders o join (select id, id + 1 as next from customers order by id, next) c on c.id = o.id
select o.id from orders o straight_join (customers c use index (primary), customers d) on c.id = o.id
select id end, case when id then 1 end end, total begin from orders end where end.id = 1
select o.id from (orders o, customers c) left join (customers d, (customers e, customers f)) on d.id = o.id, (customers g, customers h)
select o.id from ((orders o, customers c))
select o.id from ((select 1 id) o, customers c)
select o.id from (orders o) join (customers c) using (id)
select o.id from (orders o use index (primary), customers c force index for order by (primary)), (customers d, customers e)
select open.id, start.id, sample.id, global.id from orders open, orders start join orders sample on true join orders global
select distinctrow sql_no_cache sql_big_result straight_join id from orders
select id 'a', id as "b", 'a' 'b', convert(id, char(3)), cast(id as unsigned integer), cast(note as char(3) character set utf8mb4) from orders
select placed + interval 1 day, interval 1 day + placed, timestampdiff(day, placed, now()), extract(year_month from placed), get_format(date, 'USA') from orders
select {d '2020-01-01'}, char(65 using utf8mb4), weight_string(note as char(3)), trim(leading 'a' from note), substring(note from 1), insert(note, 1, 1, 'a'), left(note, 1) from orders
select o.id from {oj orders o left outer join customers c on c.id = o.id}
select o.id from orders o left join customers c join customers d on d.id = c.id on c.id = o.id
select * from json_table('[]', '$[*]' columns (a int path '$.a' null on empty, n for ordinality, nested path '$.b[*]' columns (b int path '$'))) t
select 1 from dual where 1 in (1) is true limit 1
select all id, count(all id), count(distinct id, total) from orders
(select id from orders limit 1) union distinct (select id from customers) order by id desc, 1 limit 1
select id from orders where (id, total) in ((1, 2), (3, 4)) and row(1, 2) = row(1, 2)
select extract(day from (placed + interval 1 day)), substring(note from (locate('a', note) + 1) for 3), trim(leading '0' from (note)) from orders
select case when end > 1 then end else 0 end from ((select 1 end) a)
