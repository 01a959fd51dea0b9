//! Where a source's entry in the store differs from one in a file.
//!
//! Format 1 has `"on_connect": []` for a source that gave none, so there it cannot mean that a
//! replica opts out of its primary's. A statement that does nothing stands for that, which every
//! release can read.

use serde_json::{Value, json};

use super::node::fold;
use super::{Source, source_from_json};
use crate::error::ConfigError;

const OPT_OUT: &str = "SELECT 'no on_connect'";

/// Makes `entry`, which defines `source`, fit to be stored.
pub(crate) fn mark_opt_out(source: &Source, entry: &mut Value) {
    let opts_out = source.replica_of.is_some() && source.on_connect.as_ref().is_some_and(Vec::is_empty);
    if let Some(fields) = entry.as_object_mut().filter(|_| opts_out) {
        fields.retain(|name, _| fold(name) != "onconnect");
        fields.insert("on_connect".into(), json!([OPT_OUT]));
    }
}

pub(crate) fn read(entry: &Value) -> Result<Source, ConfigError> {
    let source = source_from_json(&entry.to_string())?;
    Ok(match source.setup_statements() {
        [] => Source { on_connect: None, ..source },
        [only] if only.expose() == OPT_OUT => source.without_on_connect(),
        _ => source,
    })
}
