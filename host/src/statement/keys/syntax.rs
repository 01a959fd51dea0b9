//! Tokens with their brackets matched, so that a clause can be walked without entering them.

use std::ops::Range;

use crate::dialect::Dialect;
use crate::statement::lexer::{Lexed, Token, bare_at};

const MAX_DEPTH: usize = 32;

/// Indexes of tokens.
pub(super) type Span = Range<usize>;

pub(super) struct Syntax<'a> {
    pub(super) text: &'a str,
    pub(super) dialect: Dialect,
    pub(super) tokens: Vec<Token<'a>>,
    offsets: Vec<Range<usize>>,
    /// For each token, the index after it, or after its closing bracket. `CASE` is a bracket too.
    ends: Vec<usize>,
    /// The indexes of the tokens that are parameters.
    pub(super) parameters: Vec<usize>,
    /// Whether the server is sure to see these tokens.
    pub(super) is_certain: bool,
}

impl<'a> Syntax<'a> {
    /// Nothing if the brackets do not match.
    pub(super) fn new(text: &'a str, lexed: Lexed<'a>, dialect: Dialect) -> Option<Self> {
        let Lexed { mut tokens, spans: offsets, has_conditionals, is_doubtful } = lexed;
        for index in 1..tokens.len() {
            // In these places even a reserved word is a name.
            if let (Token::Word(word), "." | "as") = (&tokens[index], tokens[index - 1].bare()) {
                tokens[index] = Token::Quoted(word.to_string());
            }
        }
        let has_case = tokens.iter().any(|token| token.bare() == "case");
        let (mut ends, mut open) = (Vec::from_iter(1..=tokens.len()), Vec::new());
        for (index, token) in tokens.iter().enumerate() {
            let opener = match token.bare() {
                "(" | "[" | "{" | "case" if open.len() == MAX_DEPTH => return None,
                "(" | "[" | "{" | "case" => {
                    open.push(index);
                    continue;
                }
                ")" => "(",
                "]" => "[",
                "}" => "{",
                // Some engines allow a column of this name.
                "end" if has_case => "case",
                _ => continue,
            };
            ends[open.pop().filter(|&start| tokens[start].bare() == opener)?] = index + 1;
        }
        let parameters = (0..tokens.len()).filter(|&index| tokens[index] == Token::Parameter).collect();
        let is_certain = !has_conditionals && !is_doubtful;
        open.is_empty().then_some(Self { text, dialect, tokens, offsets, ends, parameters, is_certain })
    }

    /// The keyword or symbol at `index`, or nothing.
    pub(super) fn word(&self, index: usize) -> &str {
        bare_at(&self.tokens, index)
    }

    pub(super) fn name(&self, index: usize) -> Option<&str> {
        self.tokens.get(index)?.name()
    }

    /// For where some engines take a string for a name.
    pub(super) fn name_or_string(&self, index: usize) -> Option<&str> {
        if let Token::Text(text) = self.tokens.get(index)? { Some(text) } else { self.name(index) }
    }

    pub(super) fn written(&self, index: usize) -> &'a str {
        &self.text[self.offsets[index].clone()]
    }

    /// `span` is not empty.
    pub(super) fn written_in(&self, span: Span) -> &'a str {
        &self.text[self.offsets[span.start].start..self.offsets[span.end - 1].end]
    }

    pub(super) fn offset(&self, index: usize) -> usize {
        self.offsets[index].start
    }

    /// The index after the token, or the brackets, that start at `index`.
    pub(super) fn after(&self, index: usize) -> usize {
        self.ends.get(index).copied().unwrap_or(index + 1)
    }

    /// What is between the bracket at `index` and its partner.
    pub(super) fn inside(&self, index: usize) -> Span {
        index + 1..self.after(index) - 1
    }

    /// The indexes in `span` that are not inside brackets.
    pub(super) fn top(&self, span: Span) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(span.start), |&index| Some(self.after(index)))
            .take_while(move |&index| index < span.end)
    }

    pub(super) fn find(&self, span: Span, words: &[&str]) -> Option<usize> {
        self.top(span).find(|&index| words.contains(&self.word(index)))
    }

    /// `span` up to the first of these words.
    pub(super) fn until(&self, span: Span, words: &[&str]) -> Span {
        span.start..self.find(span.clone(), words).unwrap_or(span.end)
    }

    pub(super) fn split(&self, span: Span, separators: &[&str]) -> Vec<Span> {
        let (mut start, mut pieces) = (span.start, Vec::new());
        for index in self.top(span.clone()).filter(|&index| separators.contains(&self.word(index))) {
            pieces.push(std::mem::replace(&mut start, index + 1)..index);
        }
        pieces.push(start..span.end);
        pieces
    }

    /// Whether `span` is one pair of this bracket, with what is between them.
    pub(super) fn is_enclosed(&self, span: &Span, bracket: &str) -> bool {
        !span.is_empty() && self.word(span.start) == bracket && self.after(span.start) == span.end
    }

    /// Whether a query or a write is in the parentheses that open at `index`.
    pub(super) fn opens_statement(&self, index: usize) -> bool {
        self.word(index) == "("
            && match self.word(index + 1) {
                "select" | "with" | "table" => true,
                "insert" | "update" | "delete" | "merge" => {
                    matches!(self.word(index.wrapping_sub(1)), "as" | "from")
                        || self.name(index.wrapping_sub(1)) == Some("materialized")
                }
                _ => false,
            }
    }

    /// `span` without the parentheses around it, unless they hold a query.
    pub(super) fn ungrouped(&self, mut span: Span) -> Span {
        while self.is_enclosed(&span, "(") && !self.opens_statement(span.start) {
            span = self.inside(span.start);
        }
        span
    }

    /// The index of the last part of the dotted name that starts at `start`.
    pub(super) fn last_part(&self, start: usize) -> Option<usize> {
        let mut last = start;
        while self.name(last).is_some() && self.word(last + 1) == "." {
            last += 2;
        }
        self.name(last).map(|_| last)
    }

    /// The `FROM` of a statement, and not that of `IS DISTINCT FROM`.
    pub(super) fn find_from(&self, span: Span) -> Option<usize> {
        self.top(span).find(|&index| self.word(index) == "from" && self.word(index.wrapping_sub(1)) != "distinct")
    }
}
