-- The statements that close the fleet's tables, each with the role that it revokes from, if any,
-- and whether this login may run it. grants.rs has the rules.
WITH tables AS (
    SELECT oid::regclass AS name, relowner AS owner, relnamespace AS schema, relacl AS privileges, mark,
        obj_description(oid, 'pg_class') IS DISTINCT FROM mark AS is_new
    -- The mark has the table's id, since a copy restored from a dump gets the default privileges anew.
    FROM pg_class, format('Pointsman has revoked the default privileges of table %s.', oid) AS mark
    WHERE oid IN (SELECT to_regclass('pointsman_' || unnest(ARRAY['state', 'modules', 'audit', 'hosts'])))
), unwanted AS (
    SELECT DISTINCT name, owner, schema, grantee,
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
    FROM tables, aclexplode(privileges)
    WHERE grantee <> owner AND (
        grantee = 0
        OR NOT EXISTS (
            SELECT FROM pg_roles
            WHERE rolcanlogin AND pg_has_role(oid, grantee, 'usage') AND NOT pg_has_role(oid, owner, 'usage'))
        OR is_new AND grantee IN (
            SELECT (aclexplode(defaclacl)).grantee FROM pg_default_acl
            WHERE defaclrole = owner AND defaclobjtype = 'r' AND defaclnamespace IN (0, schema)))
), hosts AS (
    SELECT DISTINCT name, host.oid
    FROM unwanted, pg_roles AS host
    WHERE has_table_privilege(host.oid, name, 'update') AND NOT pg_has_role(host.oid, owner, 'usage') AND (
        rolname = current_user
        -- By way of JSON, since the column may not have been added yet.
        OR rolname IN (SELECT to_jsonb(report) ->> 'login' FROM pointsman_hosts AS report)
        OR rolcanlogin AND EXISTS (
            SELECT FROM pg_namespace, aclexplode(nspacl) AS given
            WHERE pg_namespace.oid = schema AND privilege_type = 'CREATE' AND given.grantee <> 0
                AND pg_has_role(host.oid, given.grantee, 'usage')))
), steps (step, name, role, statement) AS (
    SELECT 1, name, role, format('REVOKE ALL ON %s FROM %s CASCADE', name, role)
    FROM unwanted WHERE (name, grantee) NOT IN (TABLE hosts)
    UNION ALL
    SELECT 2, name, NULL, format('GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %s', name, oid::regrole)
    FROM hosts WHERE (name, oid) NOT IN (SELECT name, grantee FROM unwanted)
    UNION ALL
    SELECT 3, name, NULL, format('COMMENT ON TABLE %s IS %L', name, mark) FROM tables WHERE is_new
)
SELECT statement, role, pg_has_role(owner, 'usage') FROM steps JOIN tables USING (name) ORDER BY step, statement
