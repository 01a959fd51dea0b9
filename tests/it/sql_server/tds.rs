//! A small server for TDS 7.4, written from [MS-TDS]. It has no TLS, and SQLite runs its SQL.
//!
//! It knows pre-login, login, SQL batches, attention, and `sp_executesql` with integers and strings.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::sqlite::{SqliteConnectOptions, SqliteRow};
use sqlx::{AssertSqlSafe, Column, ConnectOptions, Either, Executor, Row, SqliteConnection, TypeInfo, ValueRef};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub(super) const PASSWORD: &str = "marker-p@ss;word";

const SQL_BATCH: u8 = 0x01;
const RPC: u8 = 0x03;
const ATTENTION: u8 = 0x06;
const LOGIN: u8 = 0x10;
const PRE_LOGIN: u8 = 0x12;
const INTN: u8 = 0x26;
const NVARCHAR: u8 = 0xE7;
/// Latin1_General_CI_AS.
const COLLATION: [u8; 5] = [0x09, 0x04, 0xD0, 0x00, 0x34];

#[derive(Clone)]
pub(super) struct Server {
    pub(super) port: u16,
    /// For each login, whether it asked for read-only intent.
    pub(super) logins: Arc<Mutex<Vec<bool>>>,
    folder: PathBuf,
}

impl Server {
    /// Each database is a file in `folder`.
    pub(super) async fn start(folder: PathBuf) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Self { port: listener.local_addr().unwrap().port(), logins: Arc::default(), folder };
        let shared = server.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(shared.clone().serve(socket));
            }
        });
        server
    }

    async fn serve(self, mut socket: TcpStream) -> Option<()> {
        receive(&mut socket).await.filter(|(kind, _)| *kind == PRE_LOGIN)?;
        // Two options, version and encryption, which is "not supported".
        send(&mut socket, &[0, 0, 11, 0, 6, 1, 0, 17, 0, 1, 0xFF, 16, 0, 0, 1, 0, 0, 2]).await?;
        let (_, login) = receive(&mut socket).await.filter(|(kind, _)| *kind == LOGIN)?;
        let field = |at: usize| {
            let mut pair = Bytes(&login[at..]);
            let start = pair.number(2);
            &login[start..start + 2 * pair.number(2)]
        };
        let password: Vec<u8> = field(44).iter().map(|byte| (byte ^ 0xA5).rotate_left(4)).collect();
        if (text(field(40)), text(&password)) != ("app".into(), PASSWORD.into()) {
            return send(&mut socket, &error(18456, "Login failed for user.")).await;
        }
        let (is_read_only, database) = (login[26] & 0x20 != 0, text(field(68)));
        self.logins.lock().unwrap().push(is_read_only);
        let options = SqliteConnectOptions::new().filename(self.folder.join(&database)).create_if_missing(true);
        let mut session =
            Session { connection: options.connect().await.ok()?, database, is_read_only, in_transaction: false };
        let acknowledgement =
            token(0xAD, &[&[1, 0x74, 0, 0, 4][..], &short_text("Test server"), &[16, 0, 0, 1]].concat());
        let packet_size = token(0xE3, &[&[4][..], &short_text("4096"), &short_text("4096")].concat());
        send(&mut socket, &[acknowledgement, packet_size, done(0, 0)].concat()).await?;

        loop {
            let (kind, message) = receive(&mut socket).await?;
            if kind == ATTENTION {
                send(&mut socket, &done(0x20, 0)).await?;
                continue;
            }
            let mut message = Bytes(&message);
            let headers = message.number(4);
            message.take(headers - 4);
            let sql = match kind {
                SQL_BATCH => text(message.0),
                RPC => with_parameters(message),
                _ => return None,
            };
            // Nothing but an attention may arrive while a request runs, and that ends the request.
            let is_slow = sql.trim().to_lowercase().starts_with("waitfor");
            if is_slow && tokio::time::timeout(Duration::from_secs(1), socket.peek(&mut [0])).await.is_ok() {
                continue;
            }
            let answer = session.answer(sql.trim()).await.unwrap_or_else(|(number, cause)| error(number, &cause));
            send(&mut socket, &answer).await?;
        }
    }
}

struct Session {
    connection: SqliteConnection,
    database: String,
    is_read_only: bool,
    in_transaction: bool,
}

impl Session {
    async fn answer(&mut self, sql: &str) -> Result<Vec<u8>, (u32, String)> {
        let (lower, mut answer) = (sql.to_lowercase(), Vec::new());
        let first = lower.split_whitespace().next().unwrap_or_default();
        let sql = match first {
            // No error is ever pending, so no branch is taken.
            "if" => return Ok(done(0, 0)),
            // As a failed conversion does, it ends the transaction.
            "select" if lower.contains("convert(int, 'x')") && std::mem::take(&mut self.in_transaction) => {
                self.connection.execute("rollback").await.unwrap();
                return Err((245, "Conversion failed.".into()));
            }
            "waitfor" => lower.split_once(';').unwrap().1.to_owned(),
            _ if self.is_read_only && first != "select" => return Err((3906, "The database is read-only.".into())),
            "create" if lower.contains("procedure") => return Ok(done(0, 0)),
            "exec" if sql.starts_with("EXEC [dbo].[echo] ") => {
                let columns = sql["EXEC [dbo].[echo] @".len()..].split(", @").filter_map(|pair| pair.split_once(" = "));
                format!(
                    "select {}",
                    columns.map(|(name, value)| format!("{value} as {name}")).collect::<Vec<_>>().join(", ")
                )
            }
            "begin" | "commit" | "rollback" => {
                self.in_transaction = first == "begin";
                // The change of environment carries the transaction's descriptor, as new or as old.
                let (kind, descriptor) = (
                    ["begin", "commit", "rollback"].iter().position(|word| *word == first).unwrap() as u8 + 8,
                    [8, 1, 0, 0, 0, 0, 0, 0, 0],
                );
                let (new, old) =
                    if self.in_transaction { (&descriptor[..], &[0][..]) } else { (&[0][..], &descriptor[..]) };
                answer = token(0xE3, &[&[kind], new, old].concat());
                sql.to_owned()
            }
            _ => sql
                .replace("@@TRANCOUNT", if self.in_transaction { "1" } else { "0" })
                .replace("db_name()", &format!("'{}'", self.database)),
        };
        let steps: Vec<_> = self.connection.fetch_many(AssertSqlSafe(sql)).try_collect().await.map_err(|error| {
            (
                if error.as_database_error().is_some_and(|error| error.is_unique_violation()) { 2627 } else { 102 },
                error.to_string(),
            )
        })?;
        let rows: Vec<&SqliteRow> = steps.iter().filter_map(|step| step.as_ref().right()).collect();
        rows.first().iter().for_each(|row| answer.extend(columns(row)));
        rows.iter().for_each(|row| answer.extend(values(row)));
        let changed =
            steps.iter().map(|step| if let Either::Left(result) = step { result.rows_affected() } else { 0 }).sum();
        Ok([answer, done(0x10, if first == "select" { rows.len() as u64 } else { changed })].concat())
    }
}

fn is_integer(row: &SqliteRow, index: usize) -> bool {
    row.try_get_raw(index).unwrap().type_info().name() == "INTEGER"
}

fn columns(row: &SqliteRow) -> Vec<u8> {
    let mut out = vec![0x81, row.len() as u8, 0];
    for column in row.columns() {
        // No user type, and nullable.
        out.extend([0, 0, 0, 0, 1, 0]);
        out.extend(if is_integer(row, column.ordinal()) {
            vec![INTN, 4]
        } else {
            [&[NVARCHAR, 0x40, 0x1F][..], &COLLATION].concat()
        });
        out.extend(short_text(column.name()));
    }
    out
}

fn values(row: &SqliteRow) -> Vec<u8> {
    let value = |index| match is_integer(row, index) {
        true => [&[4][..], &row.get::<i32, _>(index).to_le_bytes()].concat(),
        false => token(0, &utf16(row.get(index)))[1..].to_vec(),
    };
    std::iter::once(0xD1).chain((0..row.len()).flat_map(value)).collect()
}

/// The statement of a call to `sp_executesql`, with its parameters written in.
fn with_parameters(mut call: Bytes) -> String {
    assert_eq!((call.number(2), call.number(2), call.number(2)), (0xFFFF, 10, 0), "only sp_executesql is known");
    let mut parameters = Vec::new();
    while !call.0.is_empty() {
        let length = call.number(1);
        let (name, _status) = (text(call.take(2 * length)), call.number(1));
        let (kind, limit) =
            if call.number(1) as u8 == INTN { (INTN, call.number(1)) } else { (NVARCHAR, call.number(2)) };
        if kind == NVARCHAR {
            assert!(limit != 0xFFFF && call.take(5).len() == 5, "long strings are not known");
        }
        let length = call.number(if kind == INTN { 1 } else { 2 });
        parameters.push((
            name,
            if kind == INTN { Either::Left(call.number(length)) } else { Either::Right(text(call.take(length))) },
        ));
    }
    let literal = |value: &Either<usize, String>| {
        value.as_ref().either(usize::to_string, |text| format!("'{}'", text.replace('\'', "''")))
    };
    parameters[2..]
        .iter()
        .rev()
        .fold(parameters[0].1.to_string(), |sql, (name, value)| sql.replace(name, &literal(value)))
}

struct Bytes<'a>(&'a [u8]);

impl<'a> Bytes<'a> {
    fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length).unwrap()
    }

    fn number(&mut self, length: usize) -> usize {
        self.take(length).iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte))
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair)).collect::<Vec<_>>())
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn short_text(text: &str) -> Vec<u8> {
    [vec![text.encode_utf16().count() as u8], utf16(text)].concat()
}

fn token(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(body.len() as u16).to_le_bytes(), body].concat()
}

fn done(status: u8, count: u64) -> Vec<u8> {
    [&[0xFD, status, 0, 0, 0][..], &count.to_le_bytes()].concat()
}

fn error(number: u32, message: &str) -> Vec<u8> {
    let length = (message.encode_utf16().count() as u16).to_le_bytes();
    // State 1 and severity 16; then no server, no procedure, and line 1.
    [
        token(0xAA, &[&number.to_le_bytes()[..], &[1, 16], &length, &utf16(message), &[0, 0, 1, 0, 0, 0]].concat()),
        done(0x02, 0),
    ]
    .concat()
}

/// One message: its kind, and its packets joined.
async fn receive(socket: &mut TcpStream) -> Option<(u8, Vec<u8>)> {
    let mut message = Vec::new();
    loop {
        let mut header = [0; 8];
        socket.read_exact(&mut header).await.ok()?;
        let start = message.len();
        message.resize(start + usize::from(u16::from_be_bytes([header[2], header[3]])).checked_sub(8)?, 0);
        socket.read_exact(&mut message[start..]).await.ok()?;
        if header[1] & 1 == 1 {
            return Some((header[0], message));
        }
    }
}

async fn send(socket: &mut TcpStream, message: &[u8]) -> Option<()> {
    let packets = message.chunks(4096 - 8);
    let last = packets.len() - 1;
    for (index, packet) in packets.enumerate() {
        let length = (packet.len() as u16 + 8).to_be_bytes();
        socket
            .write_all(
                &[&[4, u8::from(index == last), length[0], length[1], 0, 0, index as u8 + 1, 0], packet].concat(),
            )
            .await
            .ok()?;
    }
    Some(())
}
