//! Spring's conditions on profiles, such as `prod & !(eu | us)`.

use std::iter::Peekable;

use crate::config::node::MAX_DEPTH;

type Tokens<'a> = Peekable<std::vec::IntoIter<&'a str>>;

/// Nothing if it is malformed. As in Spring, `&` and `|` cannot be mixed without parentheses.
pub(super) fn holds(expression: &str, active: &[String]) -> Option<bool> {
    const SIGNS: [char; 5] = ['(', ')', '!', '&', '|'];
    let pieces = expression.split_inclusive(SIGNS).flat_map(|piece| {
        let (name, sign) = piece.split_at(piece.trim_end_matches(SIGNS).len());
        [name.trim(), sign]
    });
    let mut tokens = pieces.filter(|token| !token.is_empty()).collect::<Vec<_>>().into_iter().peekable();
    chain(&mut tokens, active, 0).filter(|_| tokens.peek().is_none())
}

fn chain(tokens: &mut Tokens, active: &[String], depth: usize) -> Option<bool> {
    let mut value = operand(tokens, active, depth)?;
    let operator = tokens.peek().copied().filter(|sign| matches!(*sign, "&" | "|"));
    while tokens.next_if(|sign| Some(*sign) == operator).is_some() {
        let next = operand(tokens, active, depth)?;
        value = if operator == Some("&") { value && next } else { value || next };
    }
    Some(value)
}

fn operand(tokens: &mut Tokens, active: &[String], depth: usize) -> Option<bool> {
    match tokens.next().filter(|_| depth < MAX_DEPTH)? {
        "!" => operand(tokens, active, depth + 1).map(|value| !value),
        "(" => chain(tokens, active, depth + 1).filter(|_| tokens.next() == Some(")")),
        ")" | "&" | "|" => None,
        name => Some(active.iter().any(|profile| profile == name)),
    }
}
