//! Which tables a logical subscriber has, and how far it has got.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::Error;

use super::probe::wal_position;
use crate::engine::{Ask, Claim, Coverage, Method, Replication, Rows, Side};

/// Each relation, with the subscription that has finished copying it.
const RELATIONS: &str = "SELECT nspname, relname, relkind::text, s.oid::text AS subscription, subslotname::text AS slot, \
    to_json(subpublications)::text AS publications \
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
    LEFT JOIN pg_subscription_rel r ON srrelid = c.oid AND srsubstate = 'r' LEFT JOIN pg_subscription s ON s.oid = srsubid \
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND nspname !~ '^pg_' AND nspname <> 'information_schema'";

const SLOTS: &str = "SELECT slot_name::text AS slot FROM pg_replication_slots WHERE database = current_database()";

/// Tables of which every change to every row and column is published. By way of JSON, since filters
/// and column lists came with version 15.
const PUBLISHED: &str = "SELECT t.pubname::text, schemaname::text, tablename::text \
    FROM pg_publication_tables t JOIN pg_publication p USING (pubname) \
    WHERE pubinsert AND pubupdate AND pubdelete AND pubtruncate AND to_jsonb(t) ->> 'rowfilter' IS NULL \
    AND NOT EXISTS (SELECT FROM pg_publication_rel r JOIN pg_class c ON c.oid = prrelid \
        WHERE prpubid = p.oid AND relname = tablename AND to_jsonb(r) ->> 'prattrs' IS NOT NULL)";

/// Nothing if its database subscribes to nothing.
pub(super) fn compare(replica: Side<'_>, primary: Side<'_>) -> Option<Replication> {
    let all: Vec<(String, String, Option<String>)> =
        serde_json::from_str(&replica.observation.details.text("subscriptions")?).ok()?;
    let own: Vec<_> = all.iter().filter(|(database, ..)| Some(&**database) == replica.database).collect();
    let is_primary_itself = replica.observation.run == primary.observation.run && replica.database == primary.database;
    if own.is_empty() || is_primary_itself {
        return None;
    }
    let Some(coverage) = replica.coverage else { return Some(Replication::Unsurveyed) };
    if !primary.observation.positions.iter().any(|(method, _)| *method == Method::Wal) {
        return Some(Replication::Unknown("its publisher's WAL position cannot be read".into()));
    }
    // The worker notes a position only between the changes that it applies, so all before it are in.
    let applied = |id: &String| own.iter().find(|(_, other, _)| other == id)?.2.as_ref()?.parse::<u64>().ok();
    Some(match coverage.subscriptions.iter().map(applied).min().flatten() {
        Some(lsn) => {
            Replication::At(Box::new(Claim::new(Method::Subscription, wal_position(primary.observation, lsn))))
        }
        None => Replication::At(Box::new(Claim {
            stall: Some("its subscription is not running"),
            ..Claim::new(Method::Subscription, Default::default())
        })),
    })
}

pub(super) async fn survey(replica: &dyn Ask, primary: &dyn Ask) -> Result<Result<Coverage, String>, Error> {
    let (slots, published) = (primary.ask(SLOTS).await?, primary.ask(PUBLISHED).await?);
    let text = |row: &Rows, column| row.text(column).unwrap_or_default();
    let slots: BTreeSet<String> = slots.each().map(|row| text(&row, "slot")).collect();
    let published: BTreeSet<[String; 3]> =
        published.each().map(|row| ["pubname", "schemaname", "tablename"].map(|column| text(&row, column))).collect();
    let (mut coverage, mut views) = (Coverage { is_whole: true, ..Coverage::default() }, Vec::new());
    // A bare name counts only if it is whole in every schema, so that no search path can mislead.
    let mut names: BTreeMap<String, bool> = BTreeMap::new();
    let mut note = |schema: &str, name: &str, is_whole: bool| {
        for name in [name.to_lowercase(), format!("{schema}.{name}").to_lowercase()] {
            *names.entry(name).or_insert(true) &= is_whole;
        }
    };
    for row in replica.ask(RELATIONS).await?.each() {
        let (schema, name) = (text(&row, "nspname"), text(&row, "relname"));
        let publications: Vec<String> = serde_json::from_str(&text(&row, "publications")).unwrap_or_default();
        let is_whole = slots.contains(&text(&row, "slot"))
            && publications
                .into_iter()
                .any(|publication| published.contains(&[publication, schema.clone(), name.clone()]));
        match &*text(&row, "relkind") {
            "v" => views.push((schema, name)),
            kind => {
                coverage.is_whole &= is_whole || matches!(kind, "S" | "p");
                note(&schema, &name, is_whole);
            }
        }
        if is_whole && !coverage.subscriptions.contains(&text(&row, "subscription")) {
            coverage.subscriptions.push(text(&row, "subscription"));
        }
    }
    views.iter().for_each(|(schema, name)| note(schema, name, coverage.is_whole));
    coverage.tables = names.into_iter().filter(|(_, is_whole)| *is_whole).map(|(name, _)| name).collect();
    Ok(match coverage.subscriptions.is_empty() {
        true => Err("it has no whole table of its primary's: it subscribes to another cluster, is still copying, \
            or has only some rows, columns or kinds of change"
            .into()),
        false => Ok(coverage),
    })
}
