//! What can still be said of a statement that was not understood: whether it may write a key.

/// Whether `text` has a word that writes, and names `column` anywhere but in its last condition.
/// Strings count too, since they can hold code.
pub(super) fn may_write(text: &str, column: &str) -> bool {
    let (mut before, mut writes, mut is_in_condition, mut is_named, mut is_named_since) =
        ("", false, false, false, false);
    let is = |word: &str, any: &[&str]| any.iter().any(|other| word.eq_ignore_ascii_case(other));
    for word in text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '$').filter(|word| !word.is_empty()) {
        let starts_write = is(word, &["insert", "merge"])
            || (is(word, &["update"]) && !is(before, &["for"]))
            || (is(word, &["into"]) && is(before, &["replace"]))
            || (before.is_empty() && is(word, &["replace"]));
        if starts_write {
            (writes, is_in_condition, is_named) = (true, false, is_named || is_named_since);
        }
        let names_it = super::is_same_name(word, column) || super::is_row_id(word);
        is_named_since |= names_it;
        is_named |= names_it && !is_in_condition;
        is_in_condition |= writes && is(word, &["where"]);
        before = word;
    }
    writes && is_named
}
