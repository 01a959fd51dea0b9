//! Takes the one source of a `.env` file from its `DATABASE_URL`.

use std::collections::HashMap;

use super::formats::DATABASE_URL as URL;
use super::node::{Key, Kind, Node, Place, Precedence, UrlParameter, split_path};
use super::variables::Variables;
use super::{Address, Notes, Remarks};

/// For a URL that has none.
const LOGIN: [(&str, &str); 3] =
    [("DATABASE_USERNAME", "user"), ("DATABASE_USER", "user"), ("DATABASE_PASSWORD", "password")];

/// The file in our layout.
pub(super) fn rearrange(file: &Node, remarks: &mut Remarks) -> (Node, Variables) {
    // As in a shell, the last one counts.
    let last: HashMap<&str, &Node> = file.entries().iter().map(|(key, node)| (&*key.text, node)).collect();
    let empty = Node { place: Place::START, kind: Kind::Map(Vec::new()) };
    let variables = Variables::of_own_layout(&empty);
    let url = last.get(URL).copied().filter(|node| node.text().is_some_and(|text| !text.trim().is_empty()));
    let chosen = url.and_then(|node| variables.expand(node.text()?).ok());
    for (key, node) in file.entries() {
        let (line, text) = (key.place.line, node.text().unwrap_or_default());
        if key.text == URL && url.and_then(Node::text).is_some_and(|url| !url.starts_with(text)) {
            remarks.warn(format!("the {URL} at line {line} is replaced by a later one"));
        } else if key.text == URL && url.is_none() {
            remarks.pass_over(format!("the {URL} at line {line} is empty, or replaced by an empty one"));
        } else if key.text != URL && names_a_database(key, text) && variables.expand(text).ok() != chosen {
            remarks.pass_over_with_warning(format!("{} at line {line} is not read, since only {URL} is", key.shown()));
        }
    }
    let Some(url) = url else {
        remarks.pass_over(format!("a .env file needs a {URL}"));
        return (empty, variables);
    };
    if chosen.zip(std::env::var(URL).ok()).is_some_and(|(ours, theirs)| ours != theirs) {
        remarks.warn(format!(
            "the environment has another {URL}, and the file's is used: to prefer the environment's, \
             write {URL}=${{{URL}:-...}}"
        ));
    }
    let login = LOGIN.iter().filter_map(|(variable, name)| {
        let value = Node::clone(last.get(variable)?);
        Some(UrlParameter { name, value, precedence: Precedence::Below })
    });
    let url = Node { place: url.place, kind: Kind::Url(url.text().unwrap_or_default().into(), login.collect()) };
    (Node::nest(&[(split_path("sources.default.url", url.place), url)], Place::START), variables)
}

fn names_a_database(key: &Key, text: &str) -> bool {
    let is_url = text.contains("://") || text.starts_with("jdbc:") || text.starts_with("sqlite:");
    key.text.ends_with(URL) || (is_url && Address::parse(text, "".as_ref(), &mut Notes::default()).is_ok())
}
