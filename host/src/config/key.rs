//! What a source's key may be, and which keys may go into a template.

pub(super) const PLACEHOLDER: &str = "{key}";
const MAX_KEY_BYTES: usize = 255;

pub(crate) fn check_key(key: &str) -> Result<(), &'static str> {
    if key.is_empty() || key.len() > MAX_KEY_BYTES || key.contains(char::is_control) {
        return Err("a key has 1 to 255 bytes, and no control characters");
    }
    Ok(())
}

/// Refuses a key that could change the shape of a URL or of a name.
pub(super) fn check_characters(key: &str) -> Result<(), &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if key.is_empty() || key.starts_with('-') || !key.chars().all(is_plain) {
        return Err("a key in a template may hold only letters, digits, `_` and `-`");
    }
    Ok(())
}

/// Whether other keys have this schema of `key`'s on their path. `mark` stands for the key in `path`.
pub(super) fn is_shared_schema(schema: &str, key: &str, path: &[String], mark: &str) -> bool {
    path.iter().any(|pattern| match pattern.split_once(mark) {
        // With `{key},{key}_old` the keys `a` and `a_old` would meet, and the shorter one keeps its schema.
        Some((start, end)) => (schema.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)))
            .is_some_and(|other| !other.is_empty() && (other.len(), other) < (key.len(), key)),
        None => pattern == schema,
    })
}
