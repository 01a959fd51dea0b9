//! `${NAME}` and `${NAME:default}`. `$${` stands for `${` itself.

/// Defaults may hold variables, and so may the properties that they name.
const MAX_DEPTH: usize = 8;
const MAX_BYTES: usize = 1 << 20;
const MAX_LOOKUPS: usize = 1000;

/// Where a variable's value came from.
pub(super) enum Substitution {
    /// The environment, whose values are taken as they are.
    Literal(String),
    /// Another property of the file, as Spring allows.
    Property(String),
}

pub(super) fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

pub(super) fn expand(text: &str, lookup: &dyn Fn(&str) -> Option<Substitution>) -> Result<String, String> {
    let mut expansion = Expansion { lookup, out: String::new(), lookups: 0 };
    expansion.push(text, 0)?;
    Ok(expansion.out)
}

struct Expansion<'a> {
    lookup: &'a dyn Fn(&str) -> Option<Substitution>,
    out: String,
    lookups: usize,
}

impl Expansion<'_> {
    fn push(&mut self, mut text: &str, depth: usize) -> Result<(), String> {
        while let Some((before, after)) = text.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                self.out.extend([before, "${"]);
                text = after;
                continue;
            }
            self.lookups += 1;
            if depth == MAX_DEPTH || self.lookups > MAX_LOOKUPS || self.out.len() > MAX_BYTES {
                return Err("its variables refer to each other, or nest too deeply".into());
            }
            self.out.push_str(before);
            let (inside, rest) =
                split_at_closing_brace(after).ok_or("a `${` is not closed; write `$${` to mean those characters")?;
            let (name, default) =
                inside.split_once(':').map_or((inside, None), |(name, default)| (name, Some(default)));
            let name = name.trim();
            // Anything else may be part of a password, and must not be quoted back.
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
                return Err("what follows `${` is not a variable's name; write `$${` to mean those characters".into());
            }
            match ((self.lookup)(name), default) {
                (Some(Substitution::Literal(value)), _) => self.out.push_str(&value),
                (Some(Substitution::Property(value)), _) => self.push(&value, depth + 1)?,
                (None, Some(default)) => self.push(default, depth + 1)?,
                (None, None) => return Err(format!("the environment variable {name} is not set")),
            }
            text = rest;
        }
        self.out.push_str(text);
        Ok(())
    }
}

fn split_at_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut depth = 1_usize;
    let end = text.find(|c| {
        depth = depth + usize::from(c == '{') - usize::from(c == '}');
        depth == 0
    })?;
    Some((&text[..end], &text[end + 1..]))
}
