//! Reads TOML into a tree.

use ::toml::Spanned;
use ::toml::de::{DeTable, DeValue};
use serde_json::Value;

use crate::config::node::{Key, Kind, LineIndex, MAX_DEPTH, Node, Problem};

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let lines = LineIndex::new(text);
    let table = DeTable::parse(text).map_err(|error| {
        let place = lines.place(error.span().map_or(0, |span| span.start));
        place.problem(format!("this is not valid TOML: {}", error.message()))
    })?;
    node(Spanned::new(0..0, DeValue::Table(table.into_inner())), text, &lines, 0)
}

fn node(value: Spanned<DeValue>, text: &str, lines: &LineIndex, depth: usize) -> Result<Node, Problem> {
    let span = value.span();
    let place = lines.place(span.start);
    if depth > MAX_DEPTH {
        return Err(place.too_deep());
    }
    let as_written = |value: Option<Value>| Kind::Scalar(text[span.clone()].to_owned(), value);
    let child = |value| node(value, text, lines, depth + 1);
    let kind = match value.into_inner() {
        DeValue::String(string) => Kind::Scalar(string.into_owned(), None),
        DeValue::Integer(number) => {
            as_written(i64::from_str_radix(number.as_str(), number.radix()).ok().map(Value::from))
        }
        DeValue::Float(number) => {
            as_written(number.as_str().parse::<f64>().ok().filter(|n| n.is_finite()).map(Value::from))
        }
        DeValue::Boolean(flag) => as_written(Some(flag.into())),
        DeValue::Datetime(_) => as_written(None),
        DeValue::Array(items) => Kind::List(items.into_iter().map(child).collect::<Result<_, _>>()?),
        DeValue::Table(table) => {
            let entry = |(key, value): (Spanned<std::borrow::Cow<str>>, _)| {
                Ok((Key::new(key.get_ref(), lines.place(key.span().start)), child(value)?))
            };
            Kind::Map(table.into_iter().map(entry).collect::<Result<_, _>>()?)
        }
    };
    Ok(Node { place, kind })
}
