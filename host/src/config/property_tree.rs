//! A file's documents as Spring sees them: one tree of properties, in which a later value replaces an
//! earlier one, however either key is spelt or dotted.

use std::collections::HashMap;

use super::node::{Key, Kind, Node, Place, fold, split_path};

pub(super) struct Property {
    /// As it was first spelt.
    pub(super) key: Key,
    /// Its key as [`property_name`] gives it.
    pub(super) folded: String,
    /// A single value, or a list of such.
    pub(super) value: Option<Node>,
    /// The number of the document that gave it its value or its list.
    document: usize,
    /// In the order in which they first appear. The items of a list of maps are `[0]`, `[1]` and so on.
    pub(super) children: Vec<Self>,
    indexes: HashMap<String, usize>,
}

impl Property {
    pub(super) fn merge<'a>(documents: impl IntoIterator<Item = &'a Node>) -> Self {
        let mut root = Self::new(Key::new("", Place::START));
        documents.into_iter().enumerate().for_each(|(number, document)| root.add(document, number));
        root
    }

    fn new(key: Key) -> Self {
        Self {
            folded: property_name(&key.text),
            key,
            value: None,
            document: 0,
            children: Vec::new(),
            indexes: HashMap::new(),
        }
    }

    /// `document` is its number, which is higher than any before it.
    pub(super) fn add(&mut self, node: &Node, document: usize) {
        match &node.kind {
            Kind::Map(entries) => {
                for (key, node) in entries {
                    split_path(&key.text, key.place).into_iter().fold(&mut *self, Self::child_mut).add(node, document);
                }
            }
            // Keys of one document do not come in the order of their lines, once dots have grouped them.
            _ if self.document == document && self.value.as_ref().is_some_and(|old| old.place > node.place) => {}
            kind => {
                // A list is replaced whole.
                if self.children.first().is_some_and(|child| child.key.is_index()) {
                    (self.children, self.indexes) = Default::default();
                }
                (self.value, self.document) = (None, document);
                match kind {
                    Kind::List(items) if items.iter().any(|item| matches!(item.kind, Kind::Map(_) | Kind::List(_))) => {
                        for (index, item) in items.iter().enumerate() {
                            self.child_mut(Key::new(&format!("[{index}]"), item.place)).add(item, document);
                        }
                    }
                    _ => self.value = Some(node.clone()),
                }
            }
        }
    }

    fn child_mut(&mut self, key: Key) -> &mut Self {
        let index = *self.indexes.entry(property_name(&key.text)).or_insert(self.children.len());
        if index == self.children.len() {
            self.children.push(Self::new(key));
        }
        &mut self.children[index]
    }

    pub(super) fn child(&self, folded: &str) -> Option<&Self> {
        self.indexes.get(folded).map(|&index| &self.children[index])
    }

    pub(super) fn at(&self, dotted: &str) -> Option<&Self> {
        dotted.split('.').try_fold(self, |property, part| property.child(&property_name(part)))
    }

    pub(super) fn text(&self) -> Option<&str> {
        self.value.as_ref()?.text()
    }

    /// Roughly the bytes of its values.
    pub(super) fn size(&self) -> usize {
        let mut size = self.children.iter().map(Self::size).sum();
        if let Some(value) = &self.value {
            value.for_each_leaf(&mut Vec::new(), &mut |_, leaf| size += 16 + leaf.text().map_or(0, str::len));
        }
        size
    }

    pub(super) fn place(&self) -> Place {
        self.value.as_ref().map_or(self.key.place, |value| value.place)
    }

    /// Shows `visit` each property below this one, as the end of its path from here. It goes no further
    /// down where that gives false.
    pub(super) fn walk<'p>(&'p self, visit: &mut impl FnMut(&[&'p Self]) -> bool) {
        self.walk_from(&mut Vec::new(), visit);
    }

    fn walk_from<'p>(&'p self, path: &mut Vec<&'p Self>, visit: &mut impl FnMut(&[&'p Self]) -> bool) {
        for child in &self.children {
            path.push(child);
            if visit(path) {
                child.walk_from(path, visit);
            }
            path.pop();
        }
    }
}

/// A key without case, separators, or the brackets around a key of a map. Numbers stay apart, since
/// `ds1_11` is not `ds11_1`.
pub(super) fn property_name(key: &str) -> String {
    let name = key.trim_matches(['[', ']']);
    if name.parse::<usize>().is_ok() {
        return key.to_owned();
    }
    let is_digit = |c: char| c.is_ascii_digit();
    name.split(['-', '_']).fold(String::new(), |mut folded, part| {
        folded.extend((folded.ends_with(is_digit) && part.starts_with(is_digit)).then_some('_'));
        folded + &fold(part)
    })
}

/// A path for a message.
pub(super) fn shown(path: &[&Property]) -> String {
    let parts: Vec<&str> = path.iter().map(|part| part.key.readable()).filter(|part| !part.is_empty()).collect();
    crate::error::quoted(&parts.join("."))
}
