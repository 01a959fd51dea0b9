//! Writes traffic to a file as request lines, for `policy test` and `policy dev`.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use serde_json::{Map, Value, json};

use super::decision::Decision;
use crate::context::Context;
use crate::files;

/// Recording stops at this size, which is the most that the command line reads.
const MAX_FILE_BYTES: u64 = crate::config::text::MAX_BYTES as u64;
const MAX_TEXT_BYTES: usize = 64 << 10;
/// Queries beyond this many waiting to be written are left out.
const QUEUE: usize = 4096;

pub(crate) struct Recorder(SyncSender<(Decision, Context)>);

impl Recorder {
    pub(crate) fn start(path: &Path) -> std::io::Result<Self> {
        let (file, path) = (files::open_private(path)?, path.to_owned());
        let (queue, queries) = sync_channel(QUEUE);
        std::thread::Builder::new().name("pointsman-record".into()).spawn(move || write(file, &path, &queries))?;
        Ok(Self(queue))
    }

    pub(super) fn record(&self, decision: &Decision, context: &Context) {
        if decision.statement.text.len() <= MAX_TEXT_BYTES {
            let _ = self.0.try_send((decision.clone(), context.clone()));
        }
    }
}

fn write(file: std::fs::File, path: &Path, queries: &Receiver<(Decision, Context)>) {
    let mut size = file.metadata().map_or(0, |metadata| metadata.len());
    let mut file = BufWriter::new(file);
    let mut write_all = || {
        while let Ok(first) = queries.recv() {
            for (decision, context) in std::iter::once(first).chain(queries.try_iter()) {
                let line = format!("{}\n", request_line(&decision, &context));
                size += line.len() as u64;
                if size > MAX_FILE_BYTES {
                    return Err(std::io::Error::other(format!("it has reached {} MiB", MAX_FILE_BYTES >> 20)));
                }
                file.write_all(line.as_bytes())?;
            }
            file.flush()?;
        }
        Ok(())
    };
    if let Err(error) = write_all() {
        tracing::warn!("recording to {} has stopped: {error}", path.display());
    }
}

fn request_line(decision: &Decision, context: &Context) -> Value {
    let sql = match (decision.statement.masked(), decision.access) {
        ("", crate::statement::Access::Read) => "start transaction read only",
        ("", _) => "begin transaction",
        (masked, _) => masked,
    };
    let attributes: Map<_, _> = context.attributes().map(|(name, value)| (name.to_owned(), value.into())).collect();
    // Which replica answered is chance, so a replay is held to the group alone.
    let expect = if decision.is_by_group || decision.transaction.is_some() {
        json!({ "group": decision.group.primary.key })
    } else {
        json!({ "source": decision.member().key })
    };
    let later = decision.transaction.as_ref().filter(|route| !Arc::ptr_eq(&route.first, &decision.statement));
    let mut line = json!({
        "sql": sql,
        "tenant": context.get_tenant(),
        "use": context.get_hint(),
        "caller": context.get_caller(),
        "attrs": (!attributes.is_empty()).then_some(attributes),
        "transaction": later.map(|route| route.group_key()),
        "expect": expect,
    });
    if let Value::Object(fields) = &mut line {
        fields.retain(|_, value| !value.is_null());
    }
    line
}
