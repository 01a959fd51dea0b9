select * from orders with (xlock, rowlock)
select * from orders (tablockx)
select * from orders holdlock
select * from orders with (index(a), serializable)
select 1delete from orders
select 1edelete from orders
select 1 update orders set total = 1
select 1 exec tidy
select 1 set rowcount 1
select 1 begin tran
select 1 /* /* */ */ drop table orders
select [a]]b] truncate table orders
select * from #scratch
select @@identity
select @@rowcount
select ident_current('orders')
select dbo.close_month(1)
select * from openquery(other, 'delete from orders')
with x as (select * from orders) delete from x
sp_getapplock 'job'
select * from [SYS].[DM_TRAN_LOCKS]
select * from sys.sysprocesses
select * from tempdb..scratch
select * from orders with (index(ix), updlock)
select * from orders with (holdlock)
