//! How far a walk through a statement has come, between one pair of brackets.

#[derive(Clone, Copy, Default)]
pub(super) struct ClauseTracker<'t> {
    /// The keyword that began the present clause, or nothing before the first.
    pub(super) clause: &'t str,
    /// How many `CASE`s wait for their `END`.
    pub(super) open_cases: usize,
}

impl<'t> ClauseTracker<'t> {
    /// Moves past a word, which follows `before`.
    pub(super) fn pass(&mut self, word: &'t str, before: &str) {
        match (before, word) {
            ("." | "as", "case" | "end") | (".", _) | ("distinct", "from") | ("for" | "key", "update") => {}
            // The list of an index hint, and `WITHIN GROUP`.
            ("for" | "within", "order" | "group") => {}
            (_, "case") => self.open_cases += 1,
            (_, "end") => self.open_cases = self.open_cases.saturating_sub(1),
            // As in `extract(day from placed)`.
            (_, "from") if self.clause.is_empty() => {}
            (_, "with") if !self.clause.is_empty() => {}
            (_, "select" | "with" | "values" | "table" | "from" | "where" | "group" | "having" | "window")
            | (
                _,
                "order" | "limit" | "fetch" | "update" | "delete" | "set" | "returning" | "union" | "except"
                | "intersect",
            ) => {
                self.clause = word;
            }
            _ => {}
        }
    }
}
