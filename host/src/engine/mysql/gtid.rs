//! GTIDs, which MariaDB and MySQL write differently.

use crate::position::Position;

pub(super) fn parse(gtids: &str, is_mariadb: bool) -> Option<Position> {
    let mut parts = gtids.split(',').map(str::trim).filter(|part| !part.is_empty());
    parts.try_fold(Position::default(), if is_mariadb { add_mariadb_gtid } else { add_mysql_gtids })
}

/// `domain-server-sequence`.
fn add_mariadb_gtid(position: Position, gtid: &str) -> Option<Position> {
    let (stream, sequence) = gtid.rsplit_once('-')?;
    Some(position.with(stream, 0, sequence.parse().ok()?))
}

/// `uuid:1-5:8`, and since MySQL 8.3 `uuid:1-5:tag:1-2`.
fn add_mysql_gtids(mut position: Position, set: &str) -> Option<Position> {
    let (uuid, ranges) = set.split_once(':')?;
    let mut stream = uuid.to_owned();
    for range in ranges.split(':') {
        if range.starts_with(|c: char| c.is_ascii_digit()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            position = position.with(&stream, first.parse().ok()?, last.parse().ok()?);
        } else {
            stream = format!("{uuid}:{range}");
        }
    }
    Some(position)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(mariadb: u8, gtids: &str) -> Position {
        parse(gtids, mariadb == 1).unwrap()
    }

    #[test]
    fn a_mariadb_replica_must_hold_every_domain_from_the_same_server() {
        assert!(at(1, "0-1-9,1-1-4").covers(&at(1, "0-1-9,1-1-3")));
        assert!(!at(1, "0-1-9").covers(&at(1, "0-1-9,1-1-3")));
        assert!(!at(1, "0-2-90").covers(&at(1, "0-1-9")));
    }

    #[test]
    fn a_mysql_replica_with_a_gap_does_not_cover_it() {
        assert!(at(0, "aa-1:1-10,\nbb-2:1-3").covers(&at(0, "aa-1:1-7:9")));
        assert!(!at(0, "aa-1:1-4:6-10").covers(&at(0, "aa-1:1-7")));
        assert!(!at(0, "aa-1:1-10").covers(&at(0, "aa-1:1-7:fix:1-2")));
    }
}
