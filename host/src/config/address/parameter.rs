//! One `name=value` of a URL or a connection string.

use crate::config::node::{Key, Place, fold};

pub(super) struct Parameter {
    pub(super) name: String,
    pub(super) folded: String,
    /// Its name for a message.
    pub(super) shown: String,
    pub(super) value: String,
    /// Whether its name could be part of a password, unless it turns out to be one that we know.
    pub(super) may_be_secret: bool,
}

impl Parameter {
    pub(super) fn new(name: &str, value: impl Into<String>) -> Self {
        let name = name.trim();
        let shown = Key::new(&name.replace(' ', ""), Place::default()).shown();
        Self { name: name.to_owned(), folded: fold(name), shown, value: value.into(), may_be_secret: false }
    }

    pub(super) fn is_user(&self) -> bool {
        matches!(&*self.folded, "user" | "username" | "uid" | "userid")
    }

    pub(super) fn is_password(&self) -> bool {
        matches!(&*self.folded, "password" | "pwd" | "pass" | "passwd")
    }

    /// Whether it has run on into the password, for want of a separator.
    pub(super) fn holds_a_password(&self) -> bool {
        let value = self.value.to_ascii_lowercase().replace(' ', "");
        ["password=", "pwd=", "pass=", "passwd="].iter().any(|name| value.contains(name))
    }

    pub(super) fn flag(&self) -> Result<bool, String> {
        match &*self.value.to_ascii_lowercase() {
            "true" | "yes" | "1" => Ok(true),
            "false" | "no" | "0" => Ok(false),
            _ => Err(format!("the parameter {} takes true or false", self.shown)),
        }
    }

    /// Each choice is its spellings, with a space between each two, and the driver's own.
    pub(super) fn one_of(&self, choices: &[(&str, &'static str)]) -> Result<&'static str, String> {
        let value = fold(&self.value);
        let found = choices.iter().find(|(spellings, _)| spellings.split(' ').any(|spelling| fold(spelling) == value));
        found.map(|&(_, ours)| ours).ok_or_else(|| {
            let ours: Vec<&str> = choices.iter().map(|&(_, ours)| ours).collect();
            format!("the parameter {} takes one of: {}", self.shown, ours.join(", "))
        })
    }

    /// Its value without the quotes that a shell, or Go's driver, would have taken off.
    pub(super) fn unquoted(&self) -> &str {
        let value = self.value.trim();
        ['\'', '"'].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(value)
    }
}
