//! Whether a physical standby follows a primary, and how far it has got.

use std::time::Duration;

use sqlx::Error;

use super::probe::{ALL_ENDED, ONE_ENDED, snapshot, wal_position};
use crate::engine::{Ask, Claim, Method, Replication, Side};
use crate::position::Position;

/// How many transactions a proof takes. Another history matches them by a chance of 1 in 2048.
const PROOF_LENGTH: usize = 12;

pub(super) fn compare(replica: Side<'_>, primary: Side<'_>) -> Replication {
    let (ours, theirs, found) = (replica.observation, primary.observation, &replica.observation.details);
    let is_same_cluster = ours.cluster.as_ref().zip(theirs.cluster.as_ref()).map(|(ours, theirs)| ours == theirs);
    let is_same_database = replica.database == primary.database;
    let timeline = ours.timeline.or(found.number("stored_timeline"));
    let broken = |why: &str| Replication::Broken(why.to_owned());
    match (ours.is_read_only, is_same_cluster) {
        (false, _) if ours.run == theirs.run => return Replication::Unknown(replica.in_another_database(primary)),
        (false, Some(true)) => return broken("it has been promoted, and no longer follows its primary"),
        (false, Some(false)) => return Replication::Unknown("it belongs to another cluster than its primary".into()),
        (false, None) => {
            return Replication::Unknown("it is no standby: it has been promoted, or never was one".into());
        }
        (true, Some(false)) => return broken("it belongs to another cluster than its primary"),
        _ if !is_same_database => return Replication::Broken(replica.in_another_database(primary)),
        _ if theirs.timeline.is_none() => {}
        _ if timeline > theirs.timeline || ours.timeline.is_some_and(|ours| Some(ours) != theirs.timeline) => {
            return broken("it is on another timeline than its primary");
        }
        _ => {}
    }
    let has_wal = theirs.positions.iter().any(|(method, _)| *method == Method::Wal);
    let mut claim = match (found.number("replayed").filter(|_| has_wal && !ours.has_peers), snapshot(found)) {
        (Some(lsn), _) => Claim::new(Method::Wal, wal_position(theirs, lsn)),
        (None, Some((xmin, xmax))) => {
            Claim::new(Method::Marker, Position::default().with(ALL_ENDED, 0, xmin).with(ONE_ENDED, 0, xmax))
        }
        (None, None) => return Replication::Unknown("its position cannot be read".into()),
    };
    claim.is_evident = is_same_cluster == Some(true) && timeline.is_some() && timeline == theirs.timeline;
    match (found.text("receiving").map(|_| found.is("receiving")), found.text("status").as_deref()) {
        (Some(false), _) if !ours.has_peers => claim.stall = Some("it has no WAL receiver"),
        (_, Some(status)) if status != "streaming" => claim.stall = Some("its WAL receiver is not streaming"),
        (Some(true), None) => {
            claim.caveat = Some(
                "its login lacks pg_read_all_stats (part of pg_monitor), so a stalled WAL receiver shows only as lag",
            );
        }
        _ => {}
    }
    Replication::At(Box::new(claim))
}

/// Commits and rolls back some empty transactions at random, and sees whether the standby comes to
/// know the outcome of each. That needs no privilege, and no other cluster or timeline can pass.
pub(super) async fn prove(replica: &dyn Ask, primary: &dyn Ask) -> Result<bool, Error> {
    let mut outcomes = Vec::new();
    for index in 0..PROOF_LENGTH {
        // The last commits, so that all are sent.
        let commits = index == PROOF_LENGTH - 1 || (index > 0 && fastrand::bool());
        let end = if commits { "COMMIT" } else { "ROLLBACK" };
        let id = primary.ask(&format!("BEGIN; SELECT txid_current() AS id; {end}")).await?.number("id");
        outcomes.push((
            id.ok_or_else(|| Error::ColumnNotFound("id".into()))?,
            if commits { "committed" } else { "aborted" },
        ));
    }
    let agree: Vec<String> = outcomes.iter().map(|(id, outcome)| format!("txid_status({id}) = '{outcome}'")).collect();
    let (last, agree) = (outcomes[PROOF_LENGTH - 1].0, agree.join(" AND "));
    let question =
        format!("SELECT CASE WHEN txid_snapshot_xmax(txid_current_snapshot()) > {last} THEN {agree} END AS agrees");
    let mut pause = Duration::from_millis(20);
    loop {
        tokio::time::sleep(pause).await;
        let answer = replica.ask(&question).await?;
        if answer.text("agrees").is_some() {
            return Ok(answer.is("agrees"));
        }
        pause = (pause * 2).min(Duration::from_millis(500));
    }
}
