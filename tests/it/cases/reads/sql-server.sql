SELECT TOP(@__p_0) [o].[Id], [o].[Note] FROM [dbo].[Orders] AS [o] WHERE [o].[Note] LIKE N'%a%' ESCAPE N'\' ORDER BY (SELECT 1)
SELECT CASE WHEN EXISTS (SELECT 1 FROM [Orders] AS [o]) THEN CAST(1 AS bit) ELSE CAST(0 AS bit) END
select o.id from orders o outer apply (select top 1 id from customers c where c.id = o.id) x cross apply string_split(o.note, ',') s
select convert(varchar(10), placed, 120), try_cast(note as nvarchar(max)), dateadd(day, -1, getutcdate()), datediff(dd, placed, sysdatetime()), iif(id > 1, 1, 0) from orders
select string_agg(note, ',') within group (order by id), count_big(*) from orders option (recompile, maxdop 1)
select json_value(doc, '$.a'), j.[key] from orders cross apply openjson(doc) j for json path
select stuff((select ',' + note from orders for xml path('')), 1, 1, '')
select * from (select id, total from orders) s pivot (sum(total) for id in ([1], [2])) p
;with n as (select row_number() over (order by id) as r from orders (nolock)) select total = r from n
select top 10 percent with ties * from orders inner hash join customers on 1 = 1 order by 1
select * from orders for system_time as of @p1 as o where o.id = 1
select * from orders for system_time contained in ('2020-01-01', '2021-01-01')
select * from orders with (index(ix_placed), nolock) where id = 1
