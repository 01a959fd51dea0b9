//! Asks MariaDB or MySQL who it is, and for its role and position.

use sqlx::Error;

use super::gtid;
use crate::engine::{Connection, Greeting, Method, Observation, Rows, Sharing, Upstream, Wants};
use crate::position::Position;

/// Two servers can have the same names, as in two namespaces. The end of a UUID is drawn at each start.
const WHO: &str = "concat_ws(' ', @@server_id, @@hostname, @@port, @@datadir) AS identity, right(uuid(), 17) AS start, \
    concat(@@hostname, ':', @@port) AS name, @@read_only AS read_only, @@innodb_read_only AS storage_read_only \
    /*M! , @@global.wsrep_on AS galera, (SELECT variable_value FROM information_schema.global_status \
        WHERE @@global.wsrep_on AND variable_name = 'wsrep_ready') AS galera_ready */";

const POSITIONS: &str = "@@server_id AS id, @@lower_case_table_names AS folds, \
    /*M! 1 AS mariadb, @@log_bin AS has_gtids, @@gtid_binlog_pos AS written, @@gtid_slave_pos AS applied, \
        @@gtid_binlog_state AS logged, \
        (SELECT group_concat(variable_value ORDER BY variable_name) FROM information_schema.global_status \
            WHERE @@global.wsrep_on AND variable_name IN \
            ('wsrep_cluster_state_uuid', 'wsrep_cluster_status', 'wsrep_last_committed', 'wsrep_local_state')) AS galera_state */ \
    /*!80000 0 AS mariadb, @@gtid_mode = 'ON' AS has_gtids, @@global.gtid_executed AS written, \
        @@global.gtid_executed AS applied, @@server_uuid AS uuid */";

const AURORA_ID: &str = "SHOW VARIABLES LIKE 'aurora_server_id'";
const AURORA_LAG: &str = "SELECT server_id, replica_lag_in_milliseconds FROM information_schema.replica_host_status";

/// What [`Observation::notes`] holds, at these indices.
pub(super) const AURORA: usize = 0;
const STATUS_REFUSED: usize = 1;
const SYNC_WAIT: usize = 2;

pub(super) async fn greet(connection: &mut dyn Connection) -> Result<Greeting, Error> {
    let rest = "connection_id() AS session, database() AS db /*M! , 1 AS mariadb */";
    let found = connection.run(&format!("SELECT {WHO}, {rest}"), None).await?;
    Ok(Greeting {
        run: run(&found),
        name: found.text("name").unwrap_or_default(),
        is_writable: !is_read_only(&found),
        has_peers: found.is("galera"),
        product: found.is("mariadb").then_some("mariadb"),
        session: found.number("session"),
        database: found.text("db"),
        sharing: Sharing::Direct,
    })
}

fn run(found: &Rows) -> String {
    ["identity", "start"].map(|column| found.text(column).unwrap_or_default()).join(" ")
}

fn is_read_only(found: &Rows) -> bool {
    found.is("read_only") || found.is("storage_read_only") || (found.is("galera") && !found.is("galera_ready"))
}

pub(super) async fn observe(
    connection: &mut dyn Connection,
    previous: Option<&Observation>,
    wants: Wants,
) -> Result<Observation, Error> {
    let mut notes = match previous {
        Some(previous) => previous.notes.clone(),
        None => {
            vec![connection.run(AURORA_ID, None).await?.text("value").unwrap_or_default(), String::new(), String::new()]
        }
    };
    // A Galera node counts a commit a moment after it has acknowledged it, unless the probe waits.
    let has_peers = wants.is_own && connection.greeting().is_some_and(|greeting| greeting.has_peers);
    let sync_wait = u8::from(wants.position).to_string();
    if has_peers && notes[SYNC_WAIT] != sync_wait {
        connection.run(&format!("SET SESSION wsrep_sync_wait = {sync_wait}"), None).await?;
        notes[SYNC_WAIT] = sync_wait;
    }
    let details = connection.run(&format!("SELECT {WHO}, {POSITIONS}"), None).await?;
    let (is_mariadb, is_aurora) = (details.is("mariadb"), !notes[AURORA].is_empty());
    let mut channels = Rows::default();
    if notes[STATUS_REFUSED].is_empty() {
        match connection.run(if is_aurora { AURORA_LAG } else { status_statement(is_mariadb) }, None).await {
            // A new grant counts only on a new connection, so there is no use in asking again.
            Err(Error::Database(refusal)) => notes[STATUS_REFUSED] = refusal.message().to_owned(),
            answer => channels = answer?,
        }
    }
    let gtids = |column| gtid::parse(&details.text(column).unwrap_or_default(), is_mariadb);
    let text = |column| details.text(column).unwrap_or_default();
    let galera = galera_state(&details);
    // A promoted replica that did not log what it applied has only that to show.
    let written = gtids("written").filter(|written| *written != Position::default()).or_else(|| gtids("applied"));
    let written = written.filter(|_| details.is("has_gtids")).map(|position| (Method::Gtid, position));
    let is_limited = !notes[STATUS_REFUSED].is_empty();
    Ok(Observation {
        run: run(&details),
        is_read_only: is_read_only(&details),
        identity: text("identity"),
        cluster: galera.as_ref().map(|state| state.cluster.clone()),
        timeline: None,
        history: None,
        has_peers: is_aurora || galera.is_some(),
        upstream: match channels.each().map(|channel| is_running(&channel, "SQL") && is_trying(&channel)).max() {
            _ if is_limited || is_aurora => Upstream::Unknown,
            None => Upstream::None,
            Some(false) => Upstream::Stopped,
            Some(true) => Upstream::Active,
        },
        is_subscriber: false,
        positions: galera.map(|state| (Method::Galera, state.position)).into_iter().chain(written).collect(),
        changes: gtid::parse(&format!("{},{}", text("logged"), text("applied")), is_mariadb).unwrap_or_default(),
        own_streams: if is_mariadb { format!("-{}", text("id")) } else { text("uuid") },
        is_limited,
        details,
        channels,
        notes,
    })
}

/// MariaDB lists named connections only under `ALL`.
pub(super) fn status_statement(is_mariadb: bool) -> &'static str {
    if is_mariadb { "SHOW ALL SLAVES STATUS" } else { "SHOW REPLICA STATUS" }
}

fn thread_state(channel: &Rows, thread: &str) -> Option<String> {
    channel.text(&format!("Slave_{thread}_Running")).or_else(|| channel.text(&format!("Replica_{thread}_Running")))
}

pub(super) fn is_running(channel: &Rows, thread: &str) -> bool {
    thread_state(channel, thread).is_some_and(|state| state == "Yes")
}

fn is_trying(channel: &Rows) -> bool {
    thread_state(channel, "IO").is_some_and(|state| state != "No")
}

pub(super) struct GaleraState {
    pub(super) cluster: String,
    pub(super) position: Position,
    /// Whether it is in the primary component, and in step with it.
    pub(super) is_synced: bool,
}

pub(super) fn galera_state(details: &Rows) -> Option<GaleraState> {
    let text = details.text("galera_state")?;
    let [cluster, component, committed, state] = text.split(',').collect::<Vec<_>>()[..] else { return None };
    Some(GaleraState {
        cluster: cluster.to_owned(),
        position: Position::default().with(cluster, 0, committed.parse().unwrap_or(0)),
        is_synced: component == "Primary" && state == "4",
    })
}
