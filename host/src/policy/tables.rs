//! Matches a policy's pattern with the tables of a statement.

/// In any schema and any case. `*` stands for any text, and `|` stands between patterns.
#[inline]
pub(super) fn matching<'t>(patterns: &str, tables: &'t [String]) -> impl Iterator<Item = &'t String> {
    // A set of one character is found faster than the character is, in texts this short.
    let patterns = lowered(patterns);
    tables.iter().filter(move |table| {
        let table = lowered(table);
        let mut names = std::iter::successors(Some(&*table), |name| Some(name.split_once(['.'])?.1));
        names.any(|name| patterns.split(['|']).any(|pattern| pattern == name || glob(pattern, name)))
    })
}

#[inline]
fn lowered(text: &str) -> std::borrow::Cow<'_, str> {
    let is_lower = text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase());
    if is_lower { text.into() } else { text.to_lowercase().into() }
}

/// The same where a wrong `false` would let a change through: a table that is named without its
/// schema may be in the pattern's.
pub(super) fn any_could_match(patterns: &str, tables: &[String]) -> bool {
    let could_be = |pattern: &str, table: &String| {
        pattern
            .rsplit('.')
            .zip(lowered(table).rsplit('.'))
            .all(|(pattern, part)| part.is_empty() || glob(pattern, part))
    };
    matching(patterns, tables).next().is_some()
        || lowered(patterns).split('|').any(|pattern| tables.iter().any(|table| could_be(pattern, table)))
}

#[inline]
fn glob(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once(['*']) else { return pattern == text };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}
