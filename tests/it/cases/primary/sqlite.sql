with x as (select 1) replace into orders (id) select * from x
with x as (select 1) update or ignore orders set total = 1
select 'a\'; delete from orders; --'
select [a]; delete from orders
select changes()
select load_extension('x')
select * from temp.scratch
pragma foreign_keys
attach 'x' as y
vacuum
select * from "TEMP"."scratch"
select * from main.pragma_foreign_keys
savepoint a
select * from customers, 'orders'
