//! PostgreSQL's password file. No message quotes a line of it.

use std::path::{Path, PathBuf};

use sqlx::postgres::PgConnectOptions;

/// The password for this login, from `PGPASSFILE` or else the user's own file.
pub(super) fn password(options: &PgConnectOptions) -> Option<String> {
    let own = match cfg!(windows) {
        true => std::env::var_os("APPDATA").map(|folder| Path::new(&folder).join("postgresql/pgpass.conf")),
        false => std::env::home_dir().map(|home| home.join(".pgpass")),
    };
    let (port, username) = (options.get_port().to_string(), options.get_username());
    let wanted = [options.get_host(), &port, options.get_database().unwrap_or(username), username];
    std::env::var_os("PGPASSFILE").map(PathBuf::from).into_iter().chain(own).find_map(|file| search(&file, wanted))
}

fn search(file: &Path, wanted: [&str; 4]) -> Option<String> {
    let bytes = std::fs::read(file).ok()?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&file.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!("{} is ignored, since others can read or change it: run chmod 600 on it", file.display());
        return None;
    }
    for (line, number) in String::from_utf8_lossy(&bytes).lines().zip(1..) {
        match &fields(line)[..] {
            _ if line.trim().is_empty() || line.starts_with('#') => {}
            [login @ .., password] if login.len() == wanted.len() => {
                if login.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted) {
                    return Some(password.clone());
                }
            }
            _ => tracing::warn!(
                "{}, line {number} is ignored: expected host:port:database:user:password",
                file.display()
            ),
        }
    }
    None
}

/// At most five fields, so the password may hold a colon. A backslash escapes the next character.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut chars) = (Vec::new(), String::new(), line.chars());
    while let Some(c) = chars.next() {
        match c {
            ':' if fields.len() < 4 => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(chars.next().unwrap_or(c)),
            _ => field.push(c),
        }
    }
    fields.push(field);
    fields
}
