//! Whether a MariaDB or MySQL server follows a primary, and how far it has got.

use std::time::Duration;

use sqlx::Error;

use super::filters::{self, Filtered};
use super::gtid;
use super::probe::{AURORA, galera_state, is_running, status_statement};
use crate::engine::{Ask, Claim, Method, Observation, Replication, Rows, Side};
use crate::position::Position;

const LOG_END: &str = "SELECT @@server_id AS id, @@port AS port, @@read_only AS read_only, \
    max(if(variable_name = 'binlog_snapshot_file', variable_value, NULL)) AS file, \
    max(if(variable_name = 'binlog_snapshot_position', variable_value, NULL)) AS place, \
    max(if(variable_name = 'slaves_connected', variable_value, NULL)) AS replicas \
    FROM information_schema.global_status";

pub(super) fn compare(replica: Side<'_>, primary: Side<'_>) -> Replication {
    let (ours, theirs) = (replica.observation, primary.observation);
    let elsewhere = || Replication::Broken(replica.in_another_database(primary));
    let is_same = is_same_database(replica, primary, "");
    if ours.run == theirs.run {
        return if is_same {
            Replication::Unpositioned
        } else {
            Replication::Unknown(replica.in_another_database(primary))
        };
    }
    if let Some(state) = galera_state(&ours.details).filter(|_| ours.cluster == theirs.cluster) {
        let stall = (!state.is_synced).then_some("it is not in step with its Galera cluster");
        let claim = Claim { stall, ..Claim::new(Method::Galera, state.position) };
        return if is_same { Replication::At(Box::new(claim)) } else { elsewhere() };
    }
    if let Some(id) = ours.notes.get(AURORA).filter(|id| !id.is_empty()) {
        let row = |id: Option<&String>| ours.channels.each().find(|row| row.text("server_id").as_ref() == id);
        let lag = row(Some(id)).and_then(|row| row.text("replica_lag_in_milliseconds")?.parse::<f64>().ok());
        return match (row(theirs.notes.get(AURORA)), lag) {
            (None, _) => Replication::Unknown("it belongs to another cluster than its primary".into()),
            _ if !is_same => elsewhere(),
            (_, Some(lag)) => Replication::Reports(lag as u64),
            (_, None) => Replication::Unknown("it reports no lag".into()),
        };
    }
    let is_mariadb = ours.details.is("mariadb");
    if ours.is_limited {
        let privilege = if is_mariadb { "SLAVE MONITOR" } else { "REPLICATION CLIENT" };
        return Replication::Unknown(format!("its login lacks the {privilege} privilege, so its lag is unknown"));
    }
    let direct = ours.channels.each().find(|channel| source_id(channel) == theirs.details.number("id"));
    let is_direct = direct.is_some();
    // Without a direct one, any may be the one that brings the primary's changes.
    let channels: Vec<Rows> = direct.map_or_else(|| ours.channels.each().collect(), |direct| vec![direct]);
    let Some(first) = channels.first() else {
        return Replication::Unknown("it is another server than its primary, and replicates from none".into());
    };
    let mut claim = Claim::new(Method::Gtid, held(ours).unwrap_or_default());
    for channel in &channels {
        if !is_running(channel, "IO") {
            claim.stall = Some("its replication IO thread is not running");
        } else if !is_running(channel, "SQL") {
            claim.stall = Some("its replication SQL thread is not running");
        }
        if !is_same_database(replica, primary, &channel.text("Replicate_Rewrite_DB").unwrap_or_default()) {
            return elsewhere();
        }
        match filters::of(channel, replica.database.unwrap_or_default()) {
            Filtered::Nothing => {}
            Filtered::OtherDatabases if replica.database.is_some() => claim.lacks_other_databases = true,
            Filtered::OtherDatabases => return Replication::Broken("it filters what it replicates".into()),
            Filtered::OwnDatabase(filter) => {
                return Replication::Broken(format!("its filter {filter} can keep changes to this database from it"));
            }
        }
    }
    match theirs.positions.iter().find(|(method, _)| *method == Method::Gtid) {
        None => match claim.stall {
            Some(stall) => Replication::Broken(stall.into()),
            None => Replication::Unknown("its primary keeps no GTIDs, so its lag is unknown".into()),
        },
        Some((_, written)) if !is_direct && *written == Position::default() => {
            Replication::Broken("it follows another server than its primary".into())
        }
        Some(_) => {
            // MariaDB has no cluster identity, and two clusters may well both use server id 1.
            claim.is_evident = !is_mariadb || !is_direct;
            claim.unproven = "nothing shows yet that it follows its primary, and not another cluster: \
                if it reaches the primary through another port, that takes one write there";
            claim.origin = format!("{:?} {is_direct}", ["Master_Host", "Master_Port"].map(|column| first.text(column)));
            Replication::At(Box::new(claim))
        }
    }
}

/// What it has applied, and what it wrote itself as an earlier primary. Its log is no guide to the
/// rest, since a change is logged before it can be read.
fn held(server: &Observation) -> Option<Position> {
    let text = |column| server.details.text(column).unwrap_or_default();
    let logged = text("logged");
    let is_own = |gtid: &&str| gtid.rsplit_once('-').is_some_and(|(stream, _)| stream.ends_with(&server.own_streams));
    let own: Vec<&str> = logged.split(',').filter(is_own).collect();
    gtid::parse(&format!("{},{}", text("applied"), own.join(",")), server.details.is("mariadb"))
}

fn source_id(channel: &Rows) -> Option<u64> {
    channel.number("Master_Server_Id").or_else(|| channel.number("Source_Server_Id"))
}

/// Whether the replica's database is the one that it applies the primary's to. MariaDB lists its
/// `rewrites` as `a->b,c->d`, and MySQL as `(a,b),(c,d)`.
fn is_same_database(replica: Side<'_>, primary: Side<'_>, rewrites: &str) -> bool {
    let Some(written) = primary.database else { return true };
    let names: Vec<&str> =
        rewrites.split(',').flat_map(|part| part.split("->")).map(|name| name.trim_matches(['(', ')', ' '])).collect();
    let applied = names.chunks_exact(2).find(|pair| pair[0] == written).map_or(written, |pair| pair[1]);
    let ignores_case = replica.observation.details.is("folds");
    replica.database.is_some_and(|read| read == applied || (ignores_case && read.eq_ignore_ascii_case(applied)))
}

/// For MariaDB. The replica says which byte of its source's log it has read up to, and that has to
/// be where the primary's log ends. Two clusters that one script has made can agree even in that. So
/// the primary must also list the replica, or be on the port that it reads from, or be followed
/// through a change.
pub(super) async fn prove(replica: &dyn Ask, primary: &dyn Ask) -> Result<bool, Error> {
    let own = replica.ask("SELECT @@server_id AS id, @@report_port AS port").await?;
    let is_this_one =
        |row: Rows| (row.number("Server_id"), row.number("Port")) == (own.number("id"), own.number("port"));
    let is_listed = match primary.ask("SHOW SLAVE HOSTS").await {
        Ok(listed) if !listed.each().any(is_this_one) => return Ok(false),
        Ok(_) => true,
        Err(Error::Database(_)) => false,
        Err(error) => return Err(error),
    };
    let first = primary.ask(LOG_END).await?;
    let Some(channel) = level_channel(replica, primary, &first).await? else { return Ok(false) };
    if is_listed || channel.number("Master_Port") == first.number("port") {
        return Ok(true);
    }
    let mut may_nudge = !first.is("read_only");
    loop {
        tokio::time::sleep(Duration::from_millis(if may_nudge { 100 } else { 500 })).await;
        let now = primary.ask(LOG_END).await?;
        if log_end(&now) != log_end(&first) {
            return Ok(level_channel(replica, primary, &now).await?.is_some());
        }
        if std::mem::take(&mut may_nudge) {
            // It changes nothing, and is logged, with a length that no other log will grow by. If it
            // is refused, the service's next write serves.
            let name = String::from_iter(std::iter::repeat_with(fastrand::lowercase).take(fastrand::usize(12..48)));
            let _ = primary.ask(&format!("DROP VIEW IF EXISTS pointsman_proof_{name}")).await;
        }
    }
}

/// The replica's connection to the primary, if it soon reads up to `before` and no further than the log goes.
async fn level_channel(replica: &dyn Ask, primary: &dyn Ask, before: &Rows) -> Result<Option<Rows>, Error> {
    for pause in [0, 20, 100, 400] {
        tokio::time::sleep(Duration::from_millis(pause)).await;
        let (status, after) = (replica.ask(status_statement(true)).await?, primary.ask(LOG_END).await?);
        let is_level = |channel: &Rows| {
            let read = place(channel, "Master_Log_File", "Read_Master_Log_Pos");
            source_id(channel) == after.number("id") && read >= log_end(before) && read <= log_end(&after)
        };
        if let Some(channel) = status.each().find(is_level).filter(|_| after.is("replicas")) {
            return Ok(Some(channel));
        }
    }
    Ok(None)
}

fn log_end(log: &Rows) -> Option<(String, u64, u64)> {
    place(log, "file", "place")
}

/// A place in a binary log, in an order that can be compared.
fn place(row: &Rows, file: &str, offset: &str) -> Option<(String, u64, u64)> {
    let file = row.text(file)?;
    let (name, number) = file.rsplit_once('.')?;
    Some((name.rsplit('/').next()?.to_owned(), number.parse().ok()?, row.number(offset)?))
}
