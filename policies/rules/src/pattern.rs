//! The patterns that rules match with.

use std::cell::RefCell;

use regex_automata::Input;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, NFA};
use regex_automata::util::syntax;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

const MAX_AUTOMATON_BYTES: usize = 1 << 20;

/// One pattern or a list of them, in which `*` stands for any text.
pub(crate) struct AnyOf(pub(crate) Vec<String>);

#[derive(Clone, Copy)]
pub(crate) enum Glob {
    Whole,
    /// `shop::reports` also matches everything inside it.
    Path,
}

impl AnyOf {
    pub(crate) fn matches(&self, value: &str, kind: Glob) -> bool {
        self.0.iter().any(|pattern| match kind {
            Glob::Whole => glob(pattern, value),
            Glob::Path => {
                glob(pattern, value) || value.match_indices("::").any(|(end, _)| glob(pattern, &value[..end]))
            }
        })
    }
}

impl<'de> Deserialize<'de> for AnyOf {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a text, or a list of texts")]
        enum Written {
            Text(String),
            Number(i64),
            Flag(bool),
            List(Vec<AnyOf>),
        }

        Ok(Self(match Written::deserialize(deserializer)? {
            Written::Text(text) => vec![text],
            Written::Number(number) => vec![number.to_string()],
            Written::Flag(flag) => vec![flag.to_string()],
            Written::List(list) if list.is_empty() => return Err(D::Error::custom("an empty list matches nothing")),
            Written::List(list) => list.into_iter().flat_map(|any| any.0).collect(),
        }))
    }
}

/// A regular expression over bytes that ignores ASCII case, and whose `.` matches a line break.
///
/// A lazy DFA takes a few instructions for each byte, so a long statement stays within the CPU limit.
pub(crate) struct SqlPattern {
    automaton: DFA,
    states: RefCell<Cache>,
}

impl SqlPattern {
    fn new(pattern: &str) -> Result<Self, Box<dyn std::error::Error>> {
        let grammar =
            syntax::Config::new().unicode(false).utf8(false).case_insensitive(true).dot_matches_new_line(true);
        let limits = thompson::Config::new().utf8(false).nfa_size_limit(Some(MAX_AUTOMATON_BYTES));
        let steps = NFA::compiler().configure(limits).build_from_hir(&syntax::parse_with(pattern, &grammar)?)?;
        let automaton = DFA::builder().build_from_nfa(steps)?;
        Ok(Self { states: automaton.create_cache().into(), automaton })
    }

    pub(crate) fn is_found_in(&self, sql: &str) -> Result<bool, String> {
        let found = self.automaton.try_search_fwd(&mut self.states.borrow_mut(), &Input::new(sql).earliest(true));
        found.map(|end| end.is_some()).map_err(|error| error.to_string())
    }
}

impl<'de> Deserialize<'de> for SqlPattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(&String::deserialize(deserializer)?)
            .map_err(|error| D::Error::custom(format!("this is not a regular expression: {error}")))
    }
}

/// Whether `text` matches `pattern`, in which `*` stands for any text.
fn glob(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}
