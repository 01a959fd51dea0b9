//! Works on whole texts: cuts a script into statements, and masks literals.

use std::ops::Range;

use super::lexer::{Conditionals, Token, bare_at, lex};
use crate::dialect::Dialect;

/// The ranges of `tokens` between the semicolons that end statements. None is empty.
pub(super) fn statements<'t>(tokens: &'t [Token], dialect: Dialect) -> impl Iterator<Item = Range<usize>> + 't {
    let mut next = 0;
    std::iter::from_fn(move || {
        let start = (next..tokens.len()).find(|&index| tokens[index].bare() != ";")?;
        next = start + length(&tokens[start..], dialect);
        Some(start..next)
    })
}

/// The length of the first statement. The body of a trigger or routine has semicolons of its own.
fn length(tokens: &[Token], dialect: Dialect) -> usize {
    let word = |index| bare_at(tokens, index);
    let is_routine = matches!(word(0), "create" | "alter")
        && (1..12)
            .map(word)
            .take_while(|word| !matches!(*word, ";" | "table" | "view" | "index"))
            .any(|word| matches!(word, "trigger" | "function" | "procedure" | "proc" | "event"));
    let has_body = is_routine || (dialect == Dialect::MySql && word(0) == "begin" && word(1) == "not");
    let mut depth = 0_usize;
    for index in 0..tokens.len() {
        let before = word(index.wrapping_sub(1));
        match word(index) {
            ";" if depth == 0 => return index,
            _ if !has_body || before == "." => {}
            "begin" if dialect == Dialect::Postgres && word(index + 1) != "atomic" => {}
            "begin" if !matches!(word(index + 1), "tran" | "transaction") => depth += 1,
            "case" if before != "end" => depth += 1,
            "end" if !matches!(word(index + 1), "if" | "loop" | "while" | "repeat" | "for") => {
                depth = depth.saturating_sub(1);
            }
            _ => {}
        }
    }
    tokens.len()
}

/// One statement of a script.
#[derive(Debug, PartialEq, Eq)]
pub struct Piece<'a> {
    /// The statement with the comments before it, and without its semicolon.
    pub sql: &'a str,
    /// Where its first word is in the script, in bytes.
    pub offset: usize,
    /// Where the next statement starts.
    pub end: usize,
    /// Whether a semicolon ends it.
    pub is_complete: bool,
}

/// Cuts a script at the semicolons that end statements.
pub fn split_script(script: &str, dialect: Dialect) -> Vec<Piece<'_>> {
    let lexed = lex(script, dialect, Conditionals::Run);
    statements(&lexed.tokens, dialect)
        .map(|range| {
            let start = range.start.checked_sub(1).map_or(0, |semicolon| lexed.spans[semicolon].end);
            let semicolon = lexed.spans.get(range.end);
            Piece {
                sql: script[start..semicolon.map_or(script.len(), |span| span.start)].trim(),
                offset: lexed.spans[range.start].start,
                end: semicolon.map_or(script.len(), |span| span.end),
                is_complete: semicolon.is_some(),
            }
        })
        .collect()
}

/// The script with a line feed for each carriage return that is outside quotes. MySQL and SQLite would
/// otherwise take all that follows a `--` for part of that comment.
#[cfg(feature = "internals")]
pub fn with_line_feeds(script: &str, dialect: Dialect) -> String {
    let (mut out, end) = (String::with_capacity(script.len()), script.len()..script.len());
    for token in super::lexer::lex_as_shown(script, dialect).spans.into_iter().chain([end]) {
        out.push_str(&script[out.len()..token.start].replace('\r', "\n"));
        out.push_str(&script[token]);
    }
    out
}

/// The same SQL as a text that no driver or pooler has prepared, and so has no outdated columns for.
pub(crate) fn with_unique_comment(sql: &str) -> String {
    format!("/* {} */ {sql}", fastrand::u64(..))
}

/// Refuses a NUL, which ends the text for PostgreSQL and keeps sqlx's SQLite driver in a loop. The
/// other engines take one inside a string.
pub(crate) fn check_for_nul(sql: &str, dialect: Dialect) -> Result<(), String> {
    if !sql.contains('\0') {
        return Ok(());
    }
    let mut offsets = sql.match_indices('\0').map(|(offset, _)| offset);
    let stray = match dialect {
        Dialect::Postgres | Dialect::Sqlite => offsets.next(),
        Dialect::MySql | Dialect::SqlServer => {
            let lexed = lex(sql, dialect, Conditionals::Run);
            let token_at = |offset| lexed.spans.partition_point(|span| span.end <= offset);
            offsets.find(|&offset| {
                let index = token_at(offset);
                !(lexed.tokens.get(index).is_some_and(Token::is_text) && lexed.spans[index].contains(&offset))
            })
        }
    };
    stray.map_or(Ok(()), |offset| Err(format!("the SQL has a NUL character, at byte {}", offset + 1)))
}

/// Whether `sql` is one insert, update, delete or merge that returns no rows.
#[cfg(feature = "sql-server")]
pub(crate) fn gives_only_a_count(sql: &str, dialect: Dialect) -> bool {
    use super::Verb::{Delete, Insert, Merge, Update};
    let tokens = lex(sql, dialect, Conditionals::Run).tokens;
    let shown = super::keywords::scan(&tokens, dialect);
    matches!((shown.verb, shown.boundary), (Insert | Update | Delete | Merge, None))
        // A batch that starts with anything else may return rows before it writes.
        && matches!(bare_at(&tokens, 0), "insert" | "update" | "delete" | "merge" | "with")
        && statements(&tokens, dialect).count() == 1
        && tokens.iter().all(|token| token.bare() != "output")
}

/// The statement without its comments, and with every string and number blanked. It keeps its facts.
/// Those that start at the `kept` offsets, which are in order, stay.
pub(super) fn mask_literals(sql: &str, dialect: Dialect, kept: &[usize]) -> String {
    let lexed = lex(sql, dialect, Conditionals::Run);
    let mut masked = String::with_capacity(sql.len());
    let mut end = None;
    for (token, span) in lexed.tokens.iter().zip(lexed.spans) {
        if end.is_some_and(|end| end < span.start) {
            masked.push(' ');
        }
        end = Some(span.end);
        masked.push_str(match token {
            _ if kept.binary_search(&span.start).is_ok() => &sql[span],
            Token::Text(_) => "'?'",
            Token::Number => "0",
            _ => &sql[span],
        });
    }
    masked
}
