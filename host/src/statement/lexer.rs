//! Cuts text into tokens where the engine itself would.
//!
//! This is the one place that knows comments, quotes and letter case. They are gone from its
//! output, so they cannot change the facts.

use std::borrow::Cow;
use std::ops::Range;

use crate::dialect::Dialect;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Token<'a> {
    /// A keyword or an unquoted name, in lower case.
    Word(Cow<'a, str>),
    /// A quoted name, without its quotes.
    Quoted(String),
    /// What a string holds.
    Text(Cow<'a, str>),
    Number,
    Parameter,
    /// MySQL's `@name`, which lives as long as the connection.
    UserVariable,
    /// `@@name`, in lower case and without the signs.
    SystemVariable(String),
    Symbol(&'a str),
}

impl Token<'_> {
    /// The keyword or symbol, or nothing. Lets callers match on plain strings.
    pub(super) fn bare(&self) -> &str {
        match self {
            Self::Word(word) => word,
            Self::Symbol(symbol) => symbol,
            _ => "",
        }
    }

    pub(super) fn is_literal(&self) -> bool {
        matches!(self, Self::Text(_) | Self::Number | Self::Parameter)
    }

    pub(super) fn is_text(&self) -> bool {
        matches!(self, Self::Text(_))
    }

    pub(super) fn name(&self) -> Option<&str> {
        match self {
            Self::Word(word) => Some(word),
            Self::Quoted(name) => Some(name),
            _ => None,
        }
    }
}

/// [`Token::bare`] of the token at `index`, or nothing past either end.
pub(super) fn bare_at<'t>(tokens: &'t [Token], index: usize) -> &'t str {
    tokens.get(index).map_or("", Token::bare)
}

/// What to make of MySQL's executable comments.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Conditionals {
    Run,
    Skip,
}

#[derive(Default)]
pub(super) struct Lexed<'a> {
    pub(super) tokens: Vec<Token<'a>>,
    pub(super) spans: Vec<Range<usize>>,
    pub(super) has_conditionals: bool,
    /// A quote or comment is left open, or the server might cut the text elsewhere.
    pub(super) is_doubtful: bool,
}

pub(super) fn lex(text: &str, dialect: Dialect, conditionals: Conditionals) -> Lexed<'_> {
    lex_start(text, dialect, conditionals, usize::MAX)
}

/// The first `limit` tokens.
pub(super) fn lex_start(text: &str, dialect: Dialect, conditionals: Conditionals, limit: usize) -> Lexed<'_> {
    let ends_at_return = matches!(dialect, Dialect::Postgres | Dialect::SqlServer);
    lex_with(text, dialect, conditionals, limit, ends_at_return)
}

/// As an editor shows the text, in which a carriage return ends a comment whatever the engine.
#[cfg(feature = "internals")]
pub(super) fn lex_as_shown(text: &str, dialect: Dialect) -> Lexed<'_> {
    lex_with(text, dialect, Conditionals::Run, usize::MAX, true)
}

fn lex_with(text: &str, dialect: Dialect, conditionals: Conditionals, limit: usize, ends_at_return: bool) -> Lexed<'_> {
    let mut lexer = Lexer {
        ends_at_return,
        text,
        at: 0,
        dialect,
        conditionals,
        in_conditional: false,
        in_escape_string: false,
        out: Lexed::default(),
    };
    lexer.out.is_doubtful = text.contains('\0');
    while let Some(first) = lexer.rest().chars().next().filter(|_| lexer.out.tokens.len() < limit) {
        let start = lexer.at;
        if lexer.skip_blank(first) {
            continue;
        }
        let token = lexer.token(first);
        lexer.in_escape_string &= token.is_text();
        lexer.out.tokens.push(token);
        lexer.out.spans.push(start..lexer.at);
    }
    lexer.out.is_doubtful |= lexer.in_conditional;
    lexer.out
}

struct Lexer<'a> {
    text: &'a str,
    at: usize,
    dialect: Dialect,
    conditionals: Conditionals,
    /// Whether a carriage return ends a comment, as a line feed does.
    ends_at_return: bool,
    in_conditional: bool,
    /// PostgreSQL carries the escapes of `E'..'` into a string that continues it.
    in_escape_string: bool,
    out: Lexed<'a>,
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let found = self.rest().starts_with(prefix);
        if found {
            self.at += prefix.len();
        }
        found
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let taken = &self.rest()[..bytes];
        self.at += bytes;
        taken
    }

    fn take_while(&mut self, keep: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        self.take(rest.find(|c| !keep(c)).unwrap_or(rest.len()))
    }

    fn give_up(&mut self) {
        self.out.is_doubtful = true;
        self.at = self.text.len();
    }

    /// Skips one space or comment, if the text is at one.
    fn skip_blank(&mut self, first: char) -> bool {
        let mysql = self.dialect == Dialect::MySql;
        let rest = self.rest();
        if is_space(first, self.dialect) {
            self.at += first.len_utf8();
        } else if (mysql && first == '#') || self.at_dash_comment() {
            let ends_at_return = self.ends_at_return;
            self.take_while(|c| c != '\n' && !(ends_at_return && c == '\r'));
        } else if self.in_conditional && self.eat("*/") {
            self.in_conditional = false;
        } else if mysql && self.conditionals == Conditionals::Run && (self.eat("/*!") || self.eat("/*M!")) {
            let digits = self.rest().bytes().take_while(u8::is_ascii_digit).count();
            if digits >= 5 {
                self.at += digits.min(6);
            }
            self.out.is_doubtful |= self.in_conditional;
            self.out.has_conditionals = true;
            self.in_conditional = true;
        } else if rest.starts_with("/*") {
            self.block_comment();
        } else {
            return false;
        }
        true
    }

    fn at_dash_comment(&self) -> bool {
        // In MySQL, `1--1` is a subtraction.
        self.rest().strip_prefix("--").is_some_and(|after| {
            self.dialect != Dialect::MySql || after.bytes().next().is_none_or(|b| b == b' ' || b.is_ascii_control())
        })
    }

    fn block_comment(&mut self) {
        let nests = matches!(self.dialect, Dialect::Postgres | Dialect::SqlServer);
        self.at += 2;
        let mut depth = 1_usize;
        while depth > 0 {
            self.take_while(|c| c != '*' && c != '/');
            if self.eat("*/") {
                depth -= 1;
            } else if nests && self.eat("/*") {
                depth += 1;
            } else if self.rest().is_empty() {
                return self.give_up();
            } else {
                self.at += 1;
            }
        }
    }

    fn token(&mut self, first: char) -> Token<'a> {
        use Dialect::{MySql, Postgres, SqlServer, Sqlite};
        let second = self.rest()[first.len_utf8()..].chars().next().unwrap_or(' ');
        match (first, self.dialect) {
            ('\'', Sqlite) if self.expects_table() => self.quoted_name(first),
            ('\'', _) | ('"', MySql) => self.string(first),
            ('"', _) | ('`', MySql | Sqlite) => self.quoted_name(first),
            ('[', Sqlite | SqlServer) => self.quoted_name(']'),
            ('$', Postgres) => self.dollar(),
            ('@', MySql | SqlServer) => self.variable(),
            ('?', MySql | Sqlite) => {
                self.at += 1;
                self.take_while(|c| c.is_ascii_digit());
                Token::Parameter
            }
            ('$' | ':' | '@', Sqlite) => {
                self.at += 1;
                self.word_characters();
                Token::Parameter
            }
            ('0'..='9', _) => self.number(),
            ('.', _) if second.is_ascii_digit() && !self.touches_name() => self.number(),
            _ if is_word_character(first, self.dialect) => self.word(),
            _ => self.symbol(),
        }
    }

    /// Where only a name can stand, SQLite takes a string for one.
    fn expects_table(&self) -> bool {
        let before = |count| bare_at(&self.out.tokens, self.out.tokens.len().wrapping_sub(count));
        matches!(before(1), "from" | "join" | "into" | "update" | "table" | ".") && before(2) != "distinct"
    }

    fn touches_name(&self) -> bool {
        self.out.tokens.last().is_some_and(|token| token.name().is_some())
            && self.out.spans.last().is_some_and(|span| span.end == self.at)
    }

    /// Moves past a quoted run, in which the closing quote is escaped by doubling it.
    fn quoted(&mut self, close: char, backslashes: bool) -> &'a str {
        self.at += 1;
        let inside = self.rest();
        let mut chars = inside.char_indices().peekable();
        while let Some((index, c)) = chars.next() {
            if backslashes && c == '\\' {
                chars.next();
            } else if c == close && chars.next_if(|&(_, next)| next == close).is_none() {
                self.at += index + 1;
                return &inside[..index];
            }
        }
        self.give_up();
        inside
    }

    fn string(&mut self, quote: char) -> Token<'a> {
        let backslashes = self.dialect == Dialect::MySql || self.in_escape_string;
        Token::Text(unescape(self.quoted(quote, backslashes), quote, backslashes))
    }

    /// PostgreSQL's `U&"d\0061t"`, whose escape character a `UESCAPE '!'` after it can change.
    fn unicode_name(&mut self) -> Token<'a> {
        let written = unescape(self.quoted('"', false), '"', false);
        let (end, mut escape) = (self.at, '\\');
        let skip_blanks = |lexer: &mut Self| while lexer.rest().chars().next().is_some_and(|c| lexer.skip_blank(c)) {};
        skip_blanks(self);
        let is_changed = self.word_characters().eq_ignore_ascii_case("uescape");
        skip_blanks(self);
        if is_changed && self.rest().starts_with('\'') {
            escape = self.quoted('\'', false).chars().next().unwrap_or(escape);
        } else {
            self.at = end;
        }
        Token::Quoted(decode_code_points(&written, escape).unwrap_or_else(|| written.into_owned()))
    }

    fn quoted_name(&mut self, close: char) -> Token<'a> {
        Token::Quoted(unescape(self.quoted(close, false), close, false).into_owned())
    }

    /// `$1`, or a string between two `$tag$`.
    fn dollar(&mut self) -> Token<'a> {
        let start = self.at;
        self.at += 1;
        if !self.take_while(|c| c.is_ascii_digit()).is_empty() {
            return Token::Parameter;
        }
        self.take_while(|c| c != '$' && is_word_character(c, Dialect::Postgres));
        if !self.eat("$") {
            return Token::Symbol("$");
        }
        let (tag, rest) = (&self.text[start..self.at], self.rest());
        let length = rest.find(tag);
        match length {
            Some(length) => self.at += length + tag.len(),
            None => self.give_up(),
        }
        Token::Text(rest[..length.unwrap_or(rest.len())].into())
    }

    fn variable(&mut self) -> Token<'a> {
        let dialect = self.dialect;
        if self.eat("@@") {
            let name = self.take_while(|c| c == '.' || is_word_character(c, dialect));
            return Token::SystemVariable(name.to_ascii_lowercase());
        }
        self.at += 1;
        self.word_characters();
        // SQL Server's variables end with their batch, and its parameters are written alike.
        if dialect == Dialect::MySql { Token::UserVariable } else { Token::Parameter }
    }

    fn number(&mut self) -> Token<'a> {
        let start = self.at;
        let digits = |c: char| c.is_ascii_digit();
        if self.eat("0x") || self.eat("0X") {
            self.take_while(|c| c.is_ascii_hexdigit());
            return Token::Number;
        }
        self.take_while(digits);
        let mut is_whole = !self.eat(".");
        self.take_while(digits);
        if let Some(exponent) = self.rest().strip_prefix(['e', 'E']) {
            let unsigned = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            // SQL Server takes `1e` for a number, so `1edelete` is a number and a keyword.
            if unsigned.starts_with(digits) || self.dialect == Dialect::SqlServer {
                self.at = self.text.len() - unsigned.len();
                self.take_while(digits);
                is_whole = false;
            }
        }
        // MySQL allows names such as `2fa_codes`.
        if is_whole && self.dialect == Dialect::MySql && !self.word_characters().is_empty() {
            return Token::Quoted(self.text[start..self.at].to_ascii_lowercase());
        }
        Token::Number
    }

    fn word_characters(&mut self) -> &'a str {
        let dialect = self.dialect;
        self.take_while(|c| is_word_character(c, dialect))
    }

    fn word(&mut self) -> Token<'a> {
        let word = match self.word_characters() {
            word if word.bytes().any(|b| b.is_ascii_uppercase()) => word.to_ascii_lowercase().into(),
            word => Cow::Borrowed(word),
        };
        let postgres = self.dialect == Dialect::Postgres;
        if postgres && word == "u" && (self.rest().starts_with("&'") || self.rest().starts_with("&\"")) {
            self.at += 1;
            return if self.rest().starts_with('"') { self.unicode_name() } else { self.string('\'') };
        }
        let is_prefix = matches!(&*word, "n" | "b" | "x")
            || (postgres && word == "e")
            || (self.dialect == Dialect::MySql && word.starts_with('_'));
        if is_prefix && self.rest().starts_with('\'') {
            self.in_escape_string = word == "e";
            return self.string('\'');
        }
        Token::Word(word)
    }

    fn symbol(&mut self) -> Token<'a> {
        const COMPOUND: [&str; 14] =
            ["<=>", "->>", "->", "::", ":=", "<=", ">=", "<>", "!=", "==", "||", "&&", "<<", ">>"];
        let rest = self.rest();
        let custom = if self.dialect == Dialect::Postgres { postgres_operator(rest) } else { 0 };
        let compound = COMPOUND.iter().find(|symbol| rest.starts_with(**symbol));
        // Every character beyond ASCII is a space or part of a word, so one byte is one symbol.
        Token::Symbol(self.take(custom.max(compound.map_or(1, |symbol| symbol.len()))))
    }
}

/// The inside of a quoted run, as far as a reader of SQL cares: any escaped space is a line break.
fn unescape(inside: &str, quote: char, backslashes: bool) -> Cow<'_, str> {
    if !(inside.contains(quote) || (backslashes && inside.contains('\\'))) {
        return inside.into();
    }
    let (mut plain, mut chars) = (String::new(), inside.chars());
    while let Some(c) = chars.next() {
        let is_escape = c == quote || (backslashes && c == '\\');
        plain.extend(if is_escape { chars.next().map(|c| if "nrt".contains(c) { '\n' } else { c }) } else { Some(c) });
    }
    plain.into()
}

/// Reads the escapes of a `U&` name: four hexadecimal digits, or `+` and six.
fn decode_code_points(mut written: &str, escape: char) -> Option<String> {
    let mut name = String::new();
    while let Some((before, after)) = written.split_once(escape) {
        name.push_str(before);
        if let Some(rest) = after.strip_prefix(escape) {
            name.push(escape);
            written = rest;
            continue;
        }
        let (digits, rest) = after.split_at_checked(if after.starts_with('+') { 7 } else { 4 })?;
        name.push(char::from_u32(u32::from_str_radix(digits, 16).ok()?)?);
        written = rest;
    }
    Some(name + written)
}

/// The length of the operator at the start of `text`, by PostgreSQL's rules.
fn postgres_operator(text: &str) -> usize {
    /// The server's limit on an operator's name.
    const LONGEST: usize = 63;
    let bytes = text.as_bytes();
    let length = (0..bytes.len().min(LONGEST))
        .take_while(|&i| {
            b"+-*/<>=~!@#%^&|`?".contains(&bytes[i]) && !bytes[i..].starts_with(b"--") && !bytes[i..].starts_with(b"/*")
        })
        .count();
    let run = &text[..length];
    if run.contains(|c| "~!@#%^&|`?".contains(c)) { length } else { run.trim_end_matches(['+', '-']).len() }
}

fn is_space(c: char, dialect: Dialect) -> bool {
    c.is_whitespace() && (c.is_ascii() || dialect == Dialect::SqlServer)
}

fn is_word_character(c: char, dialect: Dialect) -> bool {
    c.is_ascii_alphanumeric()
        || matches!(c, '_' | '$')
        || (c == '#' && dialect == Dialect::SqlServer)
        || (!c.is_ascii() && !is_space(c, dialect))
}
