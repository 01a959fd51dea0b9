//! Writes traffic to a file as request lines, for `policy test` and `policy dev`.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use serde_json::{Map, Value, json};

use crate::context::Context;
use crate::files;
use crate::statement::{Access, Parameters, Statement};

/// Recording stops at this size, which is the most that the command line reads.
const MAX_FILE_BYTES: u64 = crate::config::text::MAX_BYTES as u64;
const MAX_TEXT_BYTES: usize = 64 << 10;
/// Queries beyond this many waiting to be written are left out.
const QUEUE: usize = 4096;

pub(crate) struct Recorder(SyncSender<Recorded>);

/// One query.
pub(super) struct Recorded {
    pub(super) statement: Arc<Statement>,
    pub(super) parameters: Parameters,
    pub(super) context: Context,
    /// What a replay has to give: a `group` or a `source`, and its key.
    pub(super) expect: (&'static str, Arc<str>),
    /// The group that its transaction was already on.
    pub(super) transaction: Option<Arc<str>>,
}

impl Recorder {
    pub(crate) fn start(path: &Path) -> std::io::Result<Self> {
        let (file, path) = (files::open_private(path)?, path.to_owned());
        let (queue, queries) = sync_channel(QUEUE);
        std::thread::Builder::new().name("pointsman-record".into()).spawn(move || write(file, &path, &queries))?;
        Ok(Self(queue))
    }

    pub(super) fn record(&self, query: Recorded) {
        if query.statement.text.len() <= MAX_TEXT_BYTES {
            let _ = self.0.try_send(query);
        }
    }
}

fn write(file: std::fs::File, path: &Path, queries: &Receiver<Recorded>) {
    let mut size = file.metadata().map_or(0, |metadata| metadata.len());
    let mut file = BufWriter::new(file);
    let mut write_all = || {
        while let Ok(first) = queries.recv() {
            for query in std::iter::once(first).chain(queries.try_iter()) {
                let line = format!("{}\n", request_line(&query));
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

fn request_line(Recorded { statement, parameters, context, expect: (field, key), transaction }: &Recorded) -> Value {
    let masked = statement.masked_but_for_keys();
    let sql = match (&*masked, statement.facts.access) {
        ("", Access::Read) => "start transaction read only",
        ("", _) => "begin transaction",
        (masked, _) => masked,
    };
    let attributes: Map<_, _> = context.attributes().map(|(name, value)| (name.to_owned(), value.into())).collect();
    let mut line = json!({
        "sql": sql,
        "params": parameters.to_json(),
        "tenant": context.get_tenant(),
        "use": context.get_hint(),
        "caller": context.get_caller(),
        "attrs": (!attributes.is_empty()).then_some(attributes),
        "transaction": transaction,
        "expect": { *field: key },
    });
    if let Value::Object(fields) = &mut line {
        fields.retain(|_, value| !value.is_null());
    }
    line
}
