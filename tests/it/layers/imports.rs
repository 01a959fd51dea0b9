//! Finds which modules of a crate name which others, in a `use` or anywhere else in their code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A module's path. The crate's root has the empty one.
pub(super) type Module = Vec<String>;

/// The path within `folder` and the text of each.
pub(super) fn rust_files(folder: &Path) -> Vec<(String, String)> {
    let (mut folders, mut files) = (vec![folder.to_owned()], Vec::new());
    while let Some(next) = folders.pop() {
        for path in next.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let name = path.strip_prefix(folder).unwrap().to_str().unwrap().to_owned();
                files.push((name, std::fs::read_to_string(path).unwrap()));
            }
        }
    }
    files
}

#[derive(Default)]
pub(super) struct Crate {
    /// Each module, with every path of two or more parts that it writes.
    paths: BTreeMap<Module, BTreeSet<Vec<String>>>,
}

impl Crate {
    pub(super) fn read(folder: &Path) -> Self {
        Self::of(rust_files(folder).iter().map(|(name, text)| (&**name, &**text)))
    }

    pub(super) fn of<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut code = Self::default();
        for (name, text) in files {
            let parts =
                name.trim_end_matches(".rs").split(['/', '\\']).filter(|_| !matches!(name, "lib.rs" | "main.rs"));
            code.scan(&parts.map(str::to_owned).collect(), text.parse().unwrap());
        }
        code
    }

    pub(super) fn modules(&self) -> impl Iterator<Item = &Module> {
        self.paths.keys()
    }

    /// Each module with each module that it takes a name from.
    pub(super) fn imports(&self) -> impl Iterator<Item = (&Module, Module)> {
        self.paths
            .iter()
            .flat_map(move |(from, paths)| paths.iter().filter_map(move |path| Some((from, self.owner(from, path)?))))
    }

    pub(super) fn naming_a_variant_of(&self, name: &str) -> impl Iterator<Item = &Module> {
        let is_variant =
            |part: &str| part == "*" || (part.starts_with(char::is_uppercase) && part != part.to_uppercase());
        let names_one = move |path: &Vec<String>| path.windows(2).any(|pair| pair[0] == name && is_variant(&pair[1]));
        self.paths.iter().filter(move |(_, paths)| paths.iter().any(names_one)).map(|(module, _)| module)
    }

    /// The module that `path` leads to, if it is in this crate. Re-exports are followed, except the root's.
    fn owner(&self, from: &Module, path: &[String]) -> Option<Module> {
        let mut module = match &*path[0] {
            "crate" => Vec::new(),
            "self" => from.clone(),
            "super" => from.split_last()?.1.to_vec(),
            _ => return None,
        };
        for part in &path[1..] {
            if part == "super" {
                module.pop();
            } else if self.paths.contains_key(&[&module[..], std::slice::from_ref(part)].concat()) {
                module.push(part.clone());
            } else {
                let passes_on = |path: &&Vec<String>| path.len() > 2 && path[0] == "self" && path.last() == Some(part);
                let export = self.paths[&module].iter().find(passes_on).filter(|_| !module.is_empty());
                return export.map_or(Some(module.clone()), |export| self.owner(&module, export));
            }
        }
        Some(module)
    }

    fn scan(&mut self, module: &Module, tokens: TokenStream) {
        self.paths.entry(module.clone()).or_default();
        let tokens = Vec::from_iter(tokens);
        let mut rest = &tokens[..];
        while !rest.is_empty() {
            rest = match rest {
                [TokenTree::Ident(word), TokenTree::Ident(name), TokenTree::Group(body), rest @ ..]
                    if word == "mod" =>
                {
                    self.scan(&[&module[..], &[name.to_string()]].concat(), body.stream());
                    rest
                }
                [TokenTree::Ident(_), ..] => {
                    let (paths, rest) = use_tree(rest);
                    self.paths
                        .entry(module.clone())
                        .or_default()
                        .extend(paths.into_iter().filter(|path| path.len() > 1));
                    rest
                }
                [TokenTree::Group(group), rest @ ..] => {
                    self.scan(module, group.stream());
                    rest
                }
                _ => &rest[1..],
            };
        }
    }
}

/// The paths in `a::b` or `a::{b, c::d}` at the start of `tokens`, and the tokens after that.
fn use_tree(tokens: &[TokenTree]) -> (Vec<Vec<String>>, &[TokenTree]) {
    let is = |token: &TokenTree, text: char| matches!(token, TokenTree::Punct(punct) if punct.as_char() == text);
    match tokens {
        [TokenTree::Ident(first), one, two, rest @ ..] if is(one, ':') && is(two, ':') => {
            let (tails, rest) = use_tree(rest);
            (tails.into_iter().map(|tail| [vec![first.to_string()], tail].concat()).collect(), rest)
        }
        [TokenTree::Group(list), rest @ ..] if list.delimiter() == Delimiter::Brace => {
            let list = Vec::from_iter(list.stream());
            let items = list.split(|token| is(token, ',')).filter(|item| !item.is_empty());
            (items.flat_map(|item| use_tree(item).0).collect(), rest)
        }
        [last, rest @ ..] if matches!(last, TokenTree::Ident(_)) || is(last, '*') => {
            (vec![vec![last.to_string()]], rest)
        }
        _ => (vec![Vec::new()], tokens),
    }
}
