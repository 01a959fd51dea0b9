delete from orders
delete from 'orders'
delete from main.[ORDERS] not indexed
delete from `main`.'orders' as o where o.id is not distinct from 1 returning *
with orders as (select 1) delete from orders
with orders(n) as not materialized (select 1) delete from orders where id not in (select 2) and note glob '*'
with orders as (select 1) delete from orders where 2 not in orders
delete from orders; begin
delete from orders; drop table if exists spare
