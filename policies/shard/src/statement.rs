//! Takes the shard key from the statement, and holds the context and the hint to it.

use pointsman_policy::{Choice, Host, Query, standard};

use crate::{Shard, is_among, is_member};

/// What a statement shows of the keys of its sharded tables.
struct Shown<'a> {
    /// The one shard that they are all on.
    shard: Option<&'a str>,
    /// Whether it can reach no row with any other key.
    is_complete: bool,
    /// A table in which it sets the key to a value that cannot be read.
    moved: Option<&'a str>,
}

impl Shard {
    /// Nothing if the statement does not decide, and contradicts nothing. `value` is the context's key.
    pub(crate) fn route_by_statement(
        &self,
        column: &str,
        tables: &[String],
        value: Option<&str>,
        query: &Query,
        host: &dyn Host,
    ) -> Result<Option<Choice>, String> {
        let Shown { shard, is_complete, moved } = self.shown(column, tables, host)?;
        if let Some(table) = moved.filter(|_| query.hint.is_none()) {
            return Err(format!(
                "the statement sets `{column}` of {table} to a value that cannot be read, so it could leave a row on \
                 the wrong shard: leave that column as it is, or write its value as a literal"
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
            None => Ok(is_complete.then(|| Choice::group(shard, ["shard by ", column].concat()))),
        }
    }

    fn shown<'a>(&'a self, column: &str, tables: &'a [String], host: &dyn Host) -> Result<Shown<'a>, String> {
        let mut shown = Shown { shard: None, is_complete: true, moved: None };
        for table in tables.iter().filter(|table| self.tables.is_empty() || is_among(table, &self.tables)) {
            let values = host.values(table, column).unwrap_or_else(|| {
                shown.is_complete = false;
                shown.moved = shown.moved.or_else(|| host.sets_unknown_value(table, column).then_some(table));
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
