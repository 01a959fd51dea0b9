//! Views of one server's own locks, sessions and settings, which no other server can answer for.

use crate::dialect::Dialect;

const POSTGRES_PREFIXES: &str = "pg_stat_ pg_statio_ pg_replication_ pg_prepared_ pg_locks pg_cursors pg_settings \
    pg_sequences pg_backend_ pg_shmem_ pg_dsm_ pg_aios pg_buffercache pg_config pg_file_settings pg_hba_file_rules \
    pg_ident_file_mappings";

/// The parts of MySQL's `information_schema` that describe the schema. Plug-ins add to the rest.
const MYSQL_SCHEMA_VIEWS: &str = "character_sets check_constraints collation_character_set_applicability collations \
    column_privileges column_statistics columns columns_extensions engines events geometry_columns key_column_usage \
    key_period_usage keywords parameters partitions periods referential_constraints routines schema_privileges schemata \
    schemata_extensions sequences spatial_ref_sys sql_functions st_geometry_columns st_spatial_reference_systems \
    st_units_of_measure statistics table_constraints table_constraints_extensions table_privileges tables \
    tables_extensions triggers user_privileges view_routine_usage view_table_usage views";

/// Whether the table with this dotted name is such a view.
pub(super) fn reports_on_server(path: &[&str], dialect: Dialect) -> bool {
    let mut parts = path.iter().rev().map(|part| part.to_ascii_lowercase());
    let (name, schema) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let prefixes = match (dialect, &*schema) {
        (Dialect::Postgres, "" | "pg_catalog") => POSTGRES_PREFIXES,
        (Dialect::MySql, "performance_schema" | "sys") => return true,
        (Dialect::MySql, "information_schema") => return MYSQL_SCHEMA_VIEWS.split(' ').all(|view| view != name),
        (Dialect::MySql, "mysql") => "general_log slow_log gtid_ slave_",
        (Dialect::Sqlite, _) => "pragma_ sqlite_temp_ sqlite_stmt",
        (Dialect::SqlServer, "sys") => "sysprocesses syslockinfo dm_",
        (Dialect::SqlServer, "" | "dbo") => "sysprocesses syslockinfo",
        _ => return false,
    };
    prefixes.split(' ').any(|prefix| name.starts_with(prefix))
}
