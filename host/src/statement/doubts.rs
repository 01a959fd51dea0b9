//! Says what made a statement [`Access::Unknown`].
//!
//! Only people ask, so the text is read again here, and routing keeps none of this.

use super::lexer::{self, Conditionals, Token, bare_at};
use super::tree::{Doubt, Shapes};
use super::{Access, MAX_TEXT_BYTES, Statement, Statements, keywords, script, writes};
use crate::dialect::Dialect;
use crate::error::quoted;

const MAX_CAUSES: usize = 5;

impl Statements {
    /// The functions and tokens that make a statement unknown, if it is. No literal is repeated.
    pub(crate) fn why_unknown(&self, statement: &Statement) -> Option<String> {
        let (text, dialect) = (&*statement.text, statement.dialect);
        if statement.facts.access != Access::Unknown {
            return None;
        } else if text.len() > MAX_TEXT_BYTES {
            return Some(format!("it is longer than {} MiB, and is not read whole", MAX_TEXT_BYTES >> 20));
        }
        let mut causes = Vec::new();
        for conditionals in [Conditionals::Run, Conditionals::Skip] {
            let lexed = lexer::lex(text, dialect, conditionals);
            if lexed.is_doubtful {
                return Some("a quote or a comment is not closed, or the server might end it elsewhere".into());
            }
            for range in script::statements(&lexed.tokens, dialect) {
                let written = |index: usize| &text[lexed.spans[range.start + index].clone()];
                for cause in causes_in(&lexed.tokens[range.clone()], written, dialect, &self.shapes) {
                    if causes.len() < MAX_CAUSES && !causes.contains(&cause) {
                        causes.push(cause);
                    }
                }
            }
        }
        Some(if causes.is_empty() { "it holds no query".into() } else { causes.join("; ") })
    }
}

/// `written` gives a token as the text spells it.
fn causes_in<'t>(
    tokens: &[Token],
    written: impl Fn(usize) -> &'t str,
    dialect: Dialect,
    shapes: &Shapes,
) -> Vec<String> {
    let shown = |index: usize| if tokens[index].is_literal() { "a value".into() } else { quoted(written(index)) };
    let (opening, others) = keywords::doubtful_tokens(tokens, dialect);
    let opening = opening.map(|index| format!("a statement that starts with {} is not a plain read", shown(index)));
    let others = others.into_iter().map(|index| match bare_at(tokens, index + 1) {
        "(" => format!("the function {} depends on its connection", shown(index)),
        _ => format!("{} depends on its connection or its server", shown(index)),
    });
    let mut plain = tokens.to_vec();
    writes::normalise(&mut plain, dialect);
    let parsed = keywords::scan(&plain, dialect).body.map(|body| shapes.inspect(body, dialect));
    let doubts = parsed.into_iter().flat_map(|parsed| parsed.map_or_else(|doubt| vec![doubt], |parsed| parsed.doubts));
    opening.into_iter().chain(others).chain(doubts.map(describe)).collect()
}

fn describe(doubt: Doubt) -> String {
    match doubt {
        Doubt::Function(name) => format!("the function {} is not known to only read", quoted(&name)),
        Doubt::Table(name) if name.is_empty() => "a table is named by a string".into(),
        Doubt::Table(name) => format!("the table {} describes the server that it is read on", quoted(&name)),
        // The parser is given these in place of the statement's own values.
        Doubt::Syntax(Some(token)) => match &*token {
            "EOF" => "it does not parse: it ends too soon".into(),
            "''" => "it does not parse at a string".into(),
            "1" => "it does not parse at a number or a parameter".into(),
            token => format!("it does not parse at {}", quoted(token)),
        },
        Doubt::Syntax(None) => "it does not parse".into(),
        Doubt::Size => "it has too many tokens, or is nested too deeply, to be parsed".into(),
    }
}
