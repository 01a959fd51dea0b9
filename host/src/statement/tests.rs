//! Limits of the reading of statements. The cases for each kind are among the tests across the parts.

use super::cache::{GENERATION_BYTES, GENERATION_ENTRIES};
use super::*;

const DIALECTS: [Dialect; 4] = [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite, Dialect::SqlServer];

fn facts(sql: &str, dialect: Dialect) -> Facts {
    Statement::read(sql, dialect, &Shapes::new(&[]), &[]).facts
}

#[test]
fn huge_and_deep_statements_are_unknown_and_overflow_no_stack() {
    let nest = |open: &str, close: &str| format!("select {}1{}", open.repeat(10_000), close.repeat(10_000));
    let hard = [
        format!("select '{}'", "x".repeat(10 << 20)),
        nest("(", ")"),
        nest("(select ", ")"),
        nest("case when ", " then 1 end"),
        nest("not ", ""),
        nest("- ", ""),
        nest("", " + 1"),
        nest("", " union select 1"),
    ];
    // A tenth of a tokio worker's stack.
    let thread = std::thread::Builder::new().stack_size(200 << 10).spawn(move || {
        for (sql, dialect) in hard.iter().flat_map(|sql| DIALECTS.map(|dialect| (sql, dialect))) {
            assert_eq!(facts(sql, dialect).access, Access::Unknown, "{dialect}: {:.40}", sql);
        }
        for chain in [" + 1", " or a = 1", " union select 1", "::int"] {
            assert_eq!(
                facts(&format!("select 1{}", chain.repeat(4000)), Dialect::Postgres).access,
                Access::Read,
                "{chain}"
            );
        }
    });
    thread.unwrap().join().unwrap();
}

/// The parser backtracks, and each of these would take it years.
#[test]
fn nesting_that_makes_the_parser_backtrack_still_ends() {
    for (open, close) in [
        ("cast(", ")"),
        ("not ", " not"),
        ("case ", ""),
        ("position(", ")"),
        ("(", " x y)"),
        ("ceil(", " x)"),
        ("interval ", " ,"),
        ("array[", " x]"),
    ] {
        for prefix in ["select ", "select * from "] {
            for dialect in DIALECTS {
                let sql = format!("{prefix}{}1{} into", open.repeat(31), close.repeat(31));
                assert_ne!(facts(&sql, dialect).access, Access::Read);
            }
        }
    }
}

#[test]
fn long_lists_of_values_are_still_read_whole() {
    let list = format!("select * from orders where id in ({}0)", "12345, ".repeat(60_000));
    assert_eq!(facts(&list, Dialect::Postgres).access, Access::Read);
    let rows = facts(&format!("insert into orders values {}(1, 'a')", "($1, $2), ".repeat(30_000)), Dialect::Postgres);
    assert_eq!(
        (rows.access, rows.state_change, rows.tables),
        (Access::Write, StateChange::None, vec!["orders".to_owned()])
    );
}

#[test]
fn a_million_statements_leave_the_cache_at_its_bound() {
    let statements = Statements::new(&[]);
    for number in 0..1_000_000 {
        statements.get(&format!("call p{number}"), Dialect::Postgres);
    }
    assert!((GENERATION_ENTRIES..=2 * GENERATION_ENTRIES).contains(&statements.texts.held().0));
    for number in 0..100 {
        statements.get(&format!("call {}{number}", "p".repeat(100_000)), Dialect::Postgres);
    }
    assert!((GENERATION_BYTES / 2..=2 * GENERATION_BYTES).contains(&statements.texts.held().1));
}

#[test]
fn texts_of_one_shape_are_parsed_once_and_no_other_borrows_their_facts() {
    let statements = Statements::new(&[]);
    let get = |sql: &str, dialect| statements.get(sql, dialect).facts.clone();
    for number in 0..100 {
        let sql = format!("SELECT age(born) from t where a = {number} and b = '{number}' /* trace={number} */");
        assert_eq!(get(&sql, Dialect::Postgres).access, Access::Read);
    }
    assert_eq!((statements.texts.held().0, statements.shapes.known.held().0), (100, 1));

    // Each pair is spelt alike for the parser, and differs in what only the dialect or a keyword shows.
    assert_eq!(get("select age(born) from t where a = 1 and b = ''", Dialect::Sqlite).access, Access::Unknown);
    assert_eq!(get("select 1", Dialect::MySql).access, Access::Read);
    assert_eq!(get("select @@autocommit", Dialect::MySql).access, Access::Unknown);
    assert_eq!(get("select s", Dialect::MySql).access, Access::Read);
    assert_eq!(get("select next value for s", Dialect::MySql).access, Access::Write);
}

#[test]
fn verbs_and_transaction_boundaries_are_told() {
    use Boundary::{Closes, Opens};
    use Dialect::{MySql, Postgres, SqlServer, Sqlite};
    for (dialect, sql, verb, boundary) in [
        (Postgres, "with gone as (delete from t returning 1) select 1", Verb::Delete, None),
        (Postgres, "select 1; update t set n = 1", Verb::Update, None),
        (Postgres, "explain analyze insert into t values (1)", Verb::Insert, None),
        (Postgres, "begin isolation level serializable", Verb::Begin, Some(Opens)),
        (Postgres, "begin; delete from t; end", Verb::Delete, Some(Closes)),
        (Postgres, "begin; delete from t", Verb::Begin, Some(Opens)),
        (Postgres, "insert into t values (1); drop table u; select 1", Verb::Ddl, None),
        (Postgres, "insert into t values (1); delete from u", Verb::Delete, None),
        (Postgres, "with new as (insert into t values (1)) delete from u", Verb::Delete, None),
        (Postgres, "insert into t values (1) on conflict (n) do update set n = 2", Verb::Insert, None),
        (Postgres, "select 1; call p()", Verb::Call, None),
        (Postgres, "rollback to savepoint s", Verb::Other, None),
        (Postgres, "rollback work to s", Verb::Other, None),
        (Postgres, "commit and chain", Verb::Other, None),
        (Postgres, "commit and no chain", Verb::Other, Some(Closes)),
        (Postgres, "prepare transaction 'x'", Verb::Other, Some(Closes)),
        (Postgres, "create function f() returns int begin atomic select 1; end", Verb::Ddl, None),
        (MySql, "replace into t values (1)", Verb::Insert, None),
        (MySql, "begin not atomic select 1; end", Verb::Other, None),
        (Sqlite, "begin immediate", Verb::Begin, Some(Opens)),
        (Sqlite, "savepoint a", Verb::Begin, Some(Opens)),
        (Postgres, "savepoint a", Verb::Other, None),
        (Sqlite, "create trigger x after insert on t begin delete from u; end", Verb::Ddl, None),
        (SqlServer, "begin tran delete from t commit", Verb::Delete, Some(Closes)),
        (SqlServer, "select 1 drop table t", Verb::Ddl, None),
        (SqlServer, "select * from t inner merge join u on t.n = u.n", Verb::Select, None),
        (SqlServer, "merge t using u on t.n = u.n when matched then delete", Verb::Merge, None),
        (SqlServer, "begin try select 1 end try", Verb::Other, None),
        (SqlServer, "rollback transaction before_import", Verb::Other, None),
    ] {
        let found = facts(sql, dialect);
        assert_eq!((found.verb, found.boundary), (verb, boundary), "{sql}");
    }
}

#[test]
fn a_script_is_cut_only_at_the_semicolons_between_statements() {
    let script =
        "select ';' -- ;\n;; create trigger x after insert on t begin select case 1 when 1 then 2 end; end; select 2";
    let pieces: Vec<_> = split_script(script, Dialect::Sqlite)
        .iter()
        .map(|piece| (&piece.sql[..10.min(piece.sql.len())], piece.is_complete))
        .collect();
    assert_eq!(pieces, [("select ';'", true), ("create tri", true), ("select 2", false)]);
}

#[test]
fn masking_removes_literals_and_comments() {
    let masked = mask_literals(
        "select /* alice */ a1, $1 from t where pin = 1234 and name = E'o\\'x' or b = $q$y$q$ -- bob",
        Dialect::Postgres,
        &[],
    );
    assert_eq!(masked, "select a1, $1 from t where pin = 0 and name = '?' or b = '?'");
}
