select * from orders for share nowait
select * from orders LOCK IN SHARE MODE wait 1
select * from orders where id = 1.0for update
select * from orders /*M!100000 for update */
select * from orders /*!for update*/
select close_month /*!99999 , */ (1)
select 1 /*!99999 ' */ for update -- '
select 1 --1 for update
select 1 /* /* */ for update
select 'a\\' for update
select 1 into outfile '/tmp/x'
select @n
select @`a b` := 1
select @@session.last_insert_id
select sql_calc_found_rows * from orders limit 1
select nextval(s)
select s.nextval
select previous value for s
select shop.concat('a')
select `concat`('a')
select is_free_lock('a')
select row_count()
select connection_id()
select uuid_short()
select load_file('/etc/hosts')
with x as (select 1) update orders set total = 1
analyze delete from orders
show warnings
show tables where close_month(1)
handler orders open
lock tables orders read
do 1
set statement max_statement_time = 1 for delete from orders
select * from `INFORMATION_SCHEMA`.`PROCESSLIST`
select * from sys.innodb_lock_waits
select next_not_cached_value from order_numbers
select top(1) x
select * from orders where match (note) against (close_month(1) in boolean mode)
select o.id from orders o join (customers c, customers d) on c.id = o.id for update
select o.id from orders o join (customers c, (select close_month(1) as id) d) on d.id = o.id
select id end, close_month(id) from orders
select {fn close_month(1)}
select id from orders group by close_month(id) desc
