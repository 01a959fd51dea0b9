//! One of Spring's datasources, with the settings that hold for it.

use super::setting::{Meaning, Rank, Setting};
use super::{Leaves, Reader, add_leaves};
use crate::config::PoolSettings;
use crate::config::node::{Key, Kind, Node, UrlParameter, split_path};
use crate::config::property_tree::Property;

pub(super) struct Datasource<'p> {
    pub(super) key: Key,
    /// What its settings are under, and the way there.
    pub(super) own: &'p Property,
    pub(super) path: Vec<&'p Property>,
    /// The key of its primary, where a library's rule gives one.
    pub(super) primary: Option<Key>,
    /// A URL that Spring would use, if the service does not have the pool whose own overrides it.
    overridden: Option<&'p Property>,
    settings: Vec<Setting<'p>>,
}

impl<'p> Datasource<'p> {
    pub(super) fn new(key: Key, own: &'p Property, path: Vec<&'p Property>) -> Self {
        let named = own.child("key").and_then(|key| Some(Key::new(key.text()?, key.place())));
        Self { key: named.unwrap_or(key), own, path, primary: None, overridden: None, settings: Vec::new() }
    }

    fn find(&self, meaning: &Meaning) -> Option<&Setting<'p>> {
        self.settings.iter().find(|setting| setting.meaning == *meaning)
    }

    fn has(&self, name: &'static str) -> bool {
        self.find(&Meaning::Ours(name)).is_some()
    }

    fn text(&self, name: &'static str) -> Option<&str> {
        self.find(&Meaning::Ours(name))?.value.as_ref()?.text()
    }

    /// Its key, after the `name` that an item of a list may have.
    pub(super) fn names(&self) -> impl DoubleEndedIterator<Item = &str> {
        let name = self.own.child("name").and_then(Property::text).filter(|_| self.own.key.is_index());
        name.into_iter().chain([&*self.key.text])
    }

    pub(super) fn is_replica(&self) -> bool {
        self.primary.is_some() || self.has("replica_of")
    }

    /// Whether a setting or its URL says that it only reads.
    pub(super) fn is_marked_as_reader(&self) -> bool {
        let url = self.text("url").unwrap_or_default().to_ascii_lowercase().replace(['_', '-'], "");
        let marks = "readonly=true intent=readonly servertype=secondary servertype=slave servertype=prefersecondary \
            servertype=preferslave attrs=readonly attrs=standby attrs=preferstandby";
        self.find(&Meaning::ReadOnly).is_some() || marks.split_whitespace().any(|mark| url.contains(mark))
    }

    pub(super) fn has_login(&self) -> bool {
        let url = self.text("url").unwrap_or_default().to_ascii_lowercase();
        ["username", "password", "password_file"].iter().any(|name| self.has(name))
            || ["@", "user=", "username=", "uid="].iter().any(|sign| url.contains(sign))
    }

    /// Takes a setting that stands under its own path.
    pub(super) fn take(&mut self, setting: Setting<'p>) {
        let Some(index) = self.settings.iter().position(|known| known.meaning == setting.meaning) else {
            return self.settings.push(setting);
        };
        let known = &mut self.settings[index];
        // Which of `url` and `jdbc-url` Spring takes is up to Java code. Keeping both makes that an error.
        let is_ambiguous = matches!(setting.meaning, Meaning::Ours("url" | "username" | "password"))
            && known.rank == setting.rank
            && known.property.text() != setting.property.text();
        let (lower, higher) = if known.rank <= setting.rank { (&*known, &setting) } else { (&setting, &*known) };
        let differs =
            lower.property.text().is_some_and(|url| !url.trim().is_empty() && Some(url) != higher.property.text());
        if setting.meaning == Meaning::Ours("url") && higher.rank == Rank::InSomePool && differs {
            self.overridden = Some(lower.property);
        }
        if is_ambiguous {
            self.settings.push(setting);
        } else if known.rank <= setting.rank {
            self.settings.retain(|known| known.meaning != setting.meaning);
            self.settings.push(setting);
        }
    }

    /// Takes a setting that it shares with its neighbours, unless it has its own.
    pub(super) fn inherit(&mut self, setting: &Setting<'p>, has_login: bool) {
        let is_login = matches!(setting.meaning, Meaning::Ours("username" | "password"));
        if self.find(&setting.meaning).is_none() && !(is_login && has_login) {
            self.settings.push(setting.clone());
        }
    }

    /// Its settings, under their paths in our layout.
    pub(super) fn into_leaves(self, reader: &mut Reader) -> Leaves {
        let (mut out, place) = (Leaves::new(), self.key.place);
        let path = |name, place| {
            [vec![Key::new("sources", self.key.place), self.key.clone()], split_path(name, place)].concat()
        };
        for Setting { meaning, property, .. } in &self.settings {
            let (key, name) = (self.key.shown(), property.key.shown());
            match meaning {
                Meaning::Ours(ours) => {
                    let first = out.len();
                    add_leaves(property, &path(ours, property.key.place), &mut out);
                    out[first..].iter_mut().for_each(|(_, node)| self.adjust(ours, node));
                }
                Meaning::Parameter(..) => {}
                Meaning::NotApplied(advice) => {
                    reader.remarks.warn(format!("source {key}: {name} is not applied: {advice}"))
                }
                Meaning::ReadOnly if self.is_replica() => {}
                Meaning::ReadOnly => reader.remarks.warn(format!(
                    "source {key} is marked as a reader by {name}, and is a primary that can take writes: \
                     if it is a replica, give it `replica-of`"
                )),
            }
        }
        if let Some(line) = self.overridden.map(|url| reader.line(url.place())) {
            reader.remarks.warn(format!(
                "source {} has its pool's URL, and not the one at {line}: if the service uses another pool, say so in `type`",
                self.key.shown()
            ));
        }
        if let Some(primary) = self.primary.as_ref().filter(|_| !self.has("replica_of")) {
            out.push((path("replica_of", place), Node::string(&primary.text, primary.place)));
        }
        out
    }

    /// Makes a value mean to us what it does to Java's pools.
    fn adjust(&self, name: &str, node: &mut Node) {
        let Some(text) = node.text().map(str::to_owned) else { return };
        let number = |text: &str| text.trim().parse::<u32>().ok();
        match name {
            "url" => node.kind = Kind::Url(text, self.url_parameters()),
            "pool.acquire_timeout" | "pool.idle_timeout" | "pool.max_lifetime" => {
                node.kind = Kind::Milliseconds(text.trim().to_owned());
            }
            // Hikari lowers a minimum that is above the maximum.
            "pool.min" => {
                let max = self.text("pool.max").map_or(Some(PoolSettings::default().max), number);
                if let Some((max, min)) = max.zip(number(&text)) {
                    *node = Node::string(max.min(min).to_string(), node.place);
                }
            }
            _ => {}
        }
    }

    /// In the order in which they are to be added.
    fn url_parameters(&self) -> Vec<UrlParameter> {
        let parameter = |setting: &Setting| match setting.meaning {
            Meaning::Parameter(name, precedence) => {
                Some(UrlParameter { name, value: setting.value.as_deref()?.clone(), precedence })
            }
            _ => None,
        };
        let mut parameters: Vec<_> = self.settings.iter().filter_map(parameter).collect();
        parameters.sort_by_key(|parameter| parameter.precedence);
        parameters
    }
}
