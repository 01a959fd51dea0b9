//! Takes the shard key from the statement, and holds the context and the hint to it.

use pointsman_policy::{Choice, Host, Query, standard};

use crate::{Shard, is_among, is_member, unqualified};

/// What a statement shows of the keys of its sharded tables.
struct Shown<'a> {
    /// The one shard that they are all on.
    shard: Option<&'a str>,
    /// Whether it can reach no row with any other key.
    is_complete: bool,
    /// A table in which it sets the key to a value that cannot be read.
    moved: Option<String>,
}

impl Shard {
    /// Nothing if the statement does not decide, and contradicts nothing. `value` is the context's key.
    pub(crate) fn route_by_statement(
        &self,
        value: Option<&str>,
        query: &Query,
        host: &dyn Host,
    ) -> Result<Option<Choice>, String> {
        let Some(column) = &self.column else { return Ok(None) };
        let Shown { shard, is_complete, moved } = self.shown(column, host)?;
        if let Some(table) = moved.filter(|_| query.hint.is_none()) {
            return Err(format!(
                "the statement sets `{column}` of {table} to a value that cannot be read, so it could leave a row on \
                 the wrong shard: give it as a plain value, or name the shard with a hint"
            ));
        }
        let Some(shard) = shard else { return Ok(None) };
        if let Some(other) = value.map(|value| self.shard_of(value)).transpose()?.filter(|other| *other != shard) {
            let attribute = self.attribute();
            return Err(format!(
                "the statement's `{column}` lives on {shard}, but the context's `{attribute}` on {other}"
            ));
        }
        match &query.hint {
            Some(hint) if is_member(hint, shard, host) => Ok(Some(standard(query, host))),
            Some(hint) => Err(format!("the hint names {hint}, but the statement's `{column}` lives on {shard}")),
            None => {
                Ok(is_complete.then(|| Choice::group(shard, self.reason.get_or_init(|| format!("shard by {column}")))))
            }
        }
    }

    fn shown(&self, column: &str, host: &dyn Host) -> Result<Shown<'_>, String> {
        let pattern = self.pattern.get_or_init(|| match &self.tables[..] {
            [] => "*".into(),
            tables => Vec::from_iter(tables.iter().map(|table| unqualified(table))).join("|"),
        });
        // Most statements have one key, and this finds it in one call.
        if (!self.tables.is_empty() || self.everywhere.is_empty())
            && let Some(value) = host.single_value(pattern, column)
        {
            return Ok(Shown { shard: Some(self.shard_of(&value)?), is_complete: true, moved: None });
        }
        let is_sharded = |table: &&String| match &self.tables[..] {
            [] => !is_among(table, &self.everywhere),
            sharded => is_among(table, sharded),
        };
        let mut shown = Shown { shard: None, is_complete: true, moved: None };
        for table in host.tables().iter().filter(is_sharded) {
            let values = host.values(table, column).unwrap_or_else(|| {
                shown.is_complete = false;
                shown.moved =
                    shown.moved.take().or_else(|| host.sets_unknown_value(table, column).then(|| table.clone()));
                host.known_values(table, column)
            });
            for value in &values {
                let shard = self.shard_of(value)?;
                if let Some(other) = shown.shard.replace(shard).filter(|other| *other != shard) {
                    return Err(format!(
                        "the statement's `{column}` values lie on two shards, {other} and {shard}: it can reach only \
                         one, and cannot move a row between them"
                    ));
                }
            }
        }
        Ok(shown)
    }
}
