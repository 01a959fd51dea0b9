delete from orders
delete low_priority quick ignore from orders
/*M! delete from .orders */ /*!80000 delete from orders */
delete from `orders` order by id limit 1
delete orders from orders
delete orders.* from customers, orders
delete o from orders o join customers c on c.id = o.customer_id
delete from o using orders o join customers c using (id)
delete from o.* using (customers c, orders o)
delete o from customers c straight_join orders o
/*!delete*/ from /*!50000 orders */
/*M! set statement max_statement_time = 9 for */ delete from orders
/*M! set statement sql_mode = '' for set statement max_statement_time = 9 for analyze */ delete o from orders o
/*M! begin not atomic declare n int; */ delete from orders /*M! ; end */
/*M! if true then */ delete o from orders o /*M! ; end if */
/*M! for i in 1..1 do */ delete from orders /*M! ; end for */
/*M! execute immediate 'delete from orders' */ /*!80000 with c as (select 1) delete o from orders o, c */
prepare purging from 'delete from orders where note = \'a\''; execute purging
delete from orders; begin
prepare purging from 'delete from orders'; execute purging; drop table if exists spare
/*M! execute immediate 'delete ' 'from orders' */ /*!80000 delete from orders */
/*M! execute immediate (concat('delete from ', 'orders')) */ /*!80000 delete from orders */
