//! Asks PostgreSQL for its role and position, with whichever functions it allows.

use sqlx::Error;

use super::greeting::WHO;
use crate::engine::{Connection, History, Method, Observation, Rows, Upstream, Wants};
use crate::position::Position;

/// A role from `on_connect` is put aside, if the login itself sees more.
const SEE_MORE: &str = "SELECT set_config('role', 'none', false) WHERE current_user <> session_user AND pg_has_role(session_user, 'pg_read_all_stats', 'usage')";

const ALWAYS: &str = "txid_current_snapshot()::text AS snapshot, to_regproc('aurora_version') IS NOT NULL AS aurora";

/// Each may be refused. Aurora refuses most.
const OPTIONAL: [&str; 7] = [
    "(SELECT system_identifier FROM pg_control_system()) AS cluster",
    // The insert position, since the write position misses asynchronous commits.
    "CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_insert_lsn() - '0/0' END AS inserted, \
     CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_flush_lsn() - '0/0' END AS flushed, \
     CASE WHEN NOT pg_is_in_recovery() THEN ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END AS timeline, \
     current_setting('wal_block_size') AS page, pg_size_bytes(current_setting('wal_segment_size')) AS segment",
    "pg_last_wal_replay_lsn() - '0/0' AS replayed",
    "(extract(epoch FROM now()) * 1e6)::bigint AS now, \
     (extract(epoch FROM pg_last_xact_replay_timestamp()) * 1e6)::bigint AS last_replayed_at",
    // Without `pg_read_all_stats`, only the receiver's pid is visible.
    "EXISTS (SELECT FROM pg_stat_wal_receiver) AS receiving, (SELECT status FROM pg_stat_wal_receiver) AS status, \
     (SELECT received_tli FROM pg_stat_wal_receiver) AS received_timeline",
    // A standby's control file can have the old timeline until its next restartpoint.
    "CASE WHEN pg_is_in_recovery() THEN greatest((SELECT timeline_id FROM pg_control_checkpoint()), \
     (SELECT min_recovery_end_timeline FROM pg_control_recovery())) END AS stored_timeline",
    "(SELECT json_agg(json_build_array(datname, s.oid::text, (SELECT (max(latest_end_lsn - '0/0'))::text \
     FROM pg_stat_get_subscription(s.oid) WHERE relid IS NULL))) \
     FROM pg_subscription s JOIN pg_database d ON d.oid = subdbid WHERE NOT pg_is_in_recovery()) AS subscriptions",
];

/// The streams of a marker's position: every id below this one has ended, and some id from here on has.
pub(super) const ALL_ENDED: &str = "xmin";
pub(super) const ONE_ENDED: &str = "xmax";

const PAGE_HEADER: u64 = 24;
const SEGMENT_HEADER: u64 = 40;

pub(super) async fn observe(
    connection: &mut dyn Connection,
    previous: Option<&Observation>,
    wants: Wants,
) -> Result<Observation, Error> {
    let (details, statement) = match previous.and_then(|previous| previous.notes.first()) {
        Some(known) => match connection.run(known, None).await {
            // A grant has been revoked, or a promotion has brought a refusal to light.
            Err(Error::Database(_)) => find_allowed(connection, wants).await?,
            answer => (answer?, known.clone()),
        },
        None => find_allowed(connection, wants).await?,
    };
    let (is_standby, cluster) = (details.is("standby"), details.text("cluster"));
    let timeline = details.number(if is_standby { "received_timeline" } else { "timeline" });
    let node = format!("{} {cluster:?}", details.text("name").unwrap_or_default());
    let mut observation = Observation {
        run: details.text("run").unwrap_or_default(),
        is_read_only: is_standby,
        identity: format!("{node} {timeline:?}"),
        history: Some(History {
            node,
            now: details.number("now").unwrap_or_default(),
            written: details.number("flushed"),
            replayed: details.number("replayed"),
            last_replayed_at: details.number("last_replayed_at"),
        }),
        cluster,
        timeline,
        has_peers: details.is("aurora"),
        upstream: if is_standby { Upstream::Active } else { Upstream::None },
        is_subscriber: details.text("subscriptions").is_some(),
        is_limited: OPTIONAL.iter().any(|part| !statement.contains(part))
            || (details.is("receiving") && details.text("status").is_none()),
        notes: vec![statement],
        details,
        ..Observation::default()
    };
    if !is_standby {
        add_positions(connection, &mut observation, previous, wants).await?;
    }
    Ok(observation)
}

/// The answer to as much as the server allows, and the statement that asks for that.
async fn find_allowed(connection: &mut dyn Connection, wants: Wants) -> Result<(Rows, String), Error> {
    let prefix = if wants.is_own { SEE_MORE } else { "" };
    let statement = |parts: &[&str]| format!("SELECT {}", [&[WHO, ALWAYS], parts].concat().join(", "));
    let mut allowed = OPTIONAL.to_vec();
    match connection.run(&format!("{prefix}; {}", statement(&allowed)), None).await {
        Err(Error::Database(_)) => allowed.clear(),
        answer => return Ok((answer?, statement(&allowed))),
    }
    for part in OPTIONAL {
        match connection.run(&format!("{prefix}; SELECT {part}"), None).await {
            Err(Error::Database(_)) => {}
            answer => answer.map(|_| allowed.push(part))?,
        }
    }
    Ok((connection.run(&statement(&allowed), None).await?, statement(&allowed)))
}

async fn add_positions(
    connection: &mut dyn Connection,
    observation: &mut Observation,
    previous: Option<&Observation>,
    wants: Wants,
) -> Result<(), Error> {
    let flushed = observation.details.number("flushed");
    if let Some(end) = end_of_wal(&observation.details) {
        observation.positions.push((Method::Wal, wal_position(observation, end)));
        // WAL that no commit has followed (a rollback, or pruning by a read) can rest unflushed
        // for 15 s, and an idle replica would seem to lag. An empty commit has it sent.
        let rests =
            |before: &Observation| before.details.number("flushed") == flushed && end_of_wal(&before.details) > flushed;
        if wants.position && previous.is_some_and(rests) && fastrand::u8(..3) == 0 {
            connection.run("SELECT txid_current()", None).await?;
        }
    }
    let Some((xmin, xmax)) = snapshot(&observation.details).filter(|_| wants.markers) else { return Ok(()) };
    let last = previous.filter(|before| before.details.text("snapshot") == observation.details.text("snapshot"));
    let position = match last.and_then(|before| before.positions.iter().find(|(method, _)| *method == Method::Marker)) {
        Some((_, unchanged)) => unchanged.clone(),
        None if xmin == xmax => Position::default().with(ALL_ENDED, 0, xmax),
        // With a transaction still open, only a later one shows that the earlier commits have arrived.
        None => {
            let marked = connection.run("SELECT txid_current() AS id", None).await?;
            let after = connection.run("SELECT txid_current_snapshot()::text AS snapshot", None).await?;
            let id = marked.number("id").ok_or_else(|| Error::ColumnNotFound("id".into()))?;
            // If nothing but the marker has ended since, the next probe need not take another.
            let running =
                |rows: &Rows| rows.text("snapshot").and_then(|text| Some(text.rsplit_once(':')?.1.to_owned()));
            if id == xmax
                && snapshot(&after) == Some((xmin, id + 1))
                && running(&after) == running(&observation.details)
            {
                let column = observation.details.columns.iter().position(|name| name == "snapshot");
                column.into_iter().for_each(|index| observation.details.rows[0][index] = after.rows[0][0].clone());
            }
            Position::default().with(ONE_ENDED, 0, id + 1)
        }
    };
    observation.positions.push((Method::Marker, position));
    Ok(())
}

/// The lowest id that is still running, and the lowest above all that have ended.
pub(super) fn snapshot(details: &Rows) -> Option<(u64, u64)> {
    let text = details.text("snapshot")?;
    let mut parts = text.split(':').map(str::parse);
    Some((parts.next()?.ok()?, parts.next()?.ok()?))
}

/// An LSN on the timeline of `primary`. Session tokens hold the name of this stream.
pub(super) fn wal_position(primary: &Observation, lsn: u64) -> Position {
    let cluster = primary.cluster.as_deref().unwrap_or_default();
    Position::default().with(&format!("{cluster}.{}", primary.timeline.unwrap_or_default()), 0, lsn)
}

fn end_of_wal(details: &Rows) -> Option<u64> {
    Some(before_header(details.number("inserted")?, details.number("page")?, details.number("segment")?))
}

/// When the last record ended a page, the insert position is past the next page's header, which
/// a standby that holds everything has not reached.
fn before_header(lsn: u64, page: u64, segment: u64) -> u64 {
    match (lsn.checked_rem(segment), lsn.checked_rem(page)) {
        (Some(SEGMENT_HEADER), _) => lsn - SEGMENT_HEADER,
        (_, Some(PAGE_HEADER)) => lsn - PAGE_HEADER,
        _ => lsn,
    }
}

#[test]
fn only_a_position_just_past_a_header_moves_back() {
    let end = |lsn| before_header(lsn, 8192, 16 << 20);
    assert_eq!(end(0x400_0028), 0x400_0000);
    assert_eq!(end(0x400_2018), 0x400_2000);
    assert_eq!(end(0x400_2028), 0x400_2028);
}
