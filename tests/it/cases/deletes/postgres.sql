delete from orders
delete from only orders
delete from only (orders)
delete from only(public.orders) o where o.id = 1
delete from orders *
delete from public . "orders" as o using only (customers) c where c.id = o.customer_id
delete from U&"\006Frders"
delete from U&"!+00006Frders" /* */ uescape '!'
with orders as (select 1) delete from orders
with orders as (select 1) delete from only (orders)
with orders as (select 1 id) delete from orders where doc @> any(array['{}'::jsonb])
with orders as (delete from orders where doc @> any(array['{}'::jsonb]) returning id) select * from orders
with recursive t(id) as (select 1 union all select id + 1 from t where id < 3) cycle id set seen using path delete from orders
with recursive t(id) as (select 1 union all select id + 1 from t where id < 3) search depth first by id set before delete from orders
with gone as materialized (delete from orders returning id) insert into customers select id + 1 from gone
with a as (with b as (select 1) delete from orders) update customers set id = 1
copy (with a as (select 1) delete from orders returning id) to stdout
explain (analyze, format json) delete from only (orders)
prepare purge as delete from orders; execute purge
do $$ begin delete from orders; end $$
do language plpgsql 'begin if note = ''a'' from orders then delete from only (orders); end if; end'
do $do$ begin execute 'delete from orders'; end $do$
select 1; delete from orders; select 2
begin; delete from orders; commit
begin; delete from orders; commit; begin
delete from orders; comment on table orders is 'empty'
create temp table if not exists gone as with d as (delete from orders returning id) select * from d
do $$ begin execute 'delete ' || 'from orders'; create table if not exists spare (); end $$
