//! Matches a policy's pattern with the tables of a statement.

/// In any schema and any case. `*` stands for any text.
pub(super) fn any_matches(pattern: &str, tables: &[String]) -> bool {
    let pattern = lowered(pattern);
    tables.iter().any(|table| {
        let table = lowered(table);
        glob(&pattern, &table) || table.match_indices('.').any(|(dot, _)| glob(&pattern, &table[dot + 1..]))
    })
}

fn lowered(text: &str) -> std::borrow::Cow<'_, str> {
    let is_lower = text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase());
    if is_lower { text.into() } else { text.to_lowercase().into() }
}

/// The same where a wrong `false` would let a change through: a table that is named without its
/// schema may be in the pattern's.
pub(super) fn any_could_match(pattern: &str, tables: &[String]) -> bool {
    let parts = |name: &str| lowered(name).rsplit('.').map(str::to_owned).collect::<Vec<_>>();
    let could_be = |table: &String| {
        parts(pattern).iter().zip(&parts(table)).all(|(pattern, part)| part.is_empty() || glob(pattern, part))
    };
    any_matches(pattern, tables) || (pattern.contains('.') && tables.iter().any(could_be))
}

fn glob(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}
