select * from orders for key share of orders skip locked
select (select id from orders limit 1 for/**/update)
with x as (select * from orders for no key update) select 1
select 1 union (select id from orders for share)
select * from (with gone as (delete from orders returning *) select * from gone) s
with a as (insert into orders default values returning id) table a
with x as (merge into orders using customers on true when matched then delete returning 1) select 1
explain (analyze) with a as (update only orders set total = 1) select 1
explain analyze create table copy as select 1
explain analyze execute prepared
explain analyze select nextval('s')
select 1 into temp scratch
select "nextval"('s')
select PG_CATALOG . NEXTVAL /* */ ('s')
select U&"next\0076al"('s')
select public.lower('a')
select "LOWER"('a')
select id from orders order by close_month(id)
select count(*) filter (where close_month(id)) over (partition by 1) from orders
select sum(id) over (order by close_month(id)) from orders
select 1 limit close_month(1)
select 1 fetch first (close_month(1)) rows only
select * from orders tablesample system (close_month(1))
select * from orders, lateral close_month(id)
select * from rows from (close_month(1))
select * from unnest(array[close_month(1)])
select (array[1])[close_month(1)]
select xmlelement(name a, close_month(1))
select distinct on (close_month(1)) 1
values (close_month(1))
select lastval()
select pg_advisory_xact_lock_shared(1)
select pg_backend_pid()
select current_setting('app.tenant')
select pg_current_wal_lsn()
select lo_create(0)
select query_to_xml('delete from orders', true, true, '')
select * from pg_locks
select * from pg_temp.scratch
select 'a\'; delete from orders; --'
select $a$ $b$ $a$; delete from orders
select 1 /* /* */ */; delete from orders
select 'unclosed
show search_path
set search_path = shop
lock table orders
copy orders from stdin
declare c cursor for select 1
fetch c
notify jobs
vacuum
select * from "pg_temp"."scratch"
select * from pg_temp_3.scratch
select * from shop.pg_catalog.pg_locks
select last_value from orders_id_seq
select top(1) x
select materialized(1)
select id, interval from orders for update
select id end, close_month(id) from orders
select max(last_value) as last_value from orders_id_seq
select id from orders fetch first (close_month(1)) rows only
select id from orders tablesample system_rows(close_month(1))
select xmlelement(name o, xmlattributes(close_month(id) as id)) from orders
select id from orders where doc @> any(close_month(1))
with t(id) as (delete from orders returning id) select * from t
select * from openjson('x')
select * from isnull('x')
select distinct on (1) last_value from orders_id_seq
select last_value(id) over (), s.last_value from orders, orders_id_seq s
