//! Bounds the relations of one query by the equalities that hold for them.

use std::rc::Rc;

use super::condition::Equality;
use super::from::{Constraint, Joined};
use super::is_same_name;
use super::operand::{ColumnRef, Operand};
use super::query::{Reader, Relation};
use super::syntax::Span;

/// Past this many in one query, a text is not understood.
const MAX_EQUALITIES: usize = 1024;

/// The indexes of a relation in scope, and of one of its keys.
type KeyOf = (usize, usize);

impl Reader<'_, '_> {
    pub(super) fn is_called(&self, relation: &Relation, qualifier: usize) -> bool {
        let name = |index| self.syntax.name_or_string(index).unwrap_or_default();
        relation.names.iter().any(|&own| is_same_name(name(own), name(qualifier)))
    }

    /// The table that the token at `qualifier` names. Engines differ in how they compare names and in which
    /// they can see from where. So either it is the only relation that could be meant, or it is among the
    /// `nearest`, which are surely in sight and hide the rest, and is spelt the same.
    pub(super) fn resolve(&self, qualifier: usize, nearest: Span) -> Option<usize> {
        let found =
            Vec::from_iter((0..self.scope.len()).filter(|&index| self.is_called(&self.scope[index], qualifier)));
        let spelling = |index| (self.syntax.name(index), self.syntax.written(index).trim_matches(['"', '`', '[', ']']));
        let hides =
            |index: usize| nearest.contains(&index) && spelling(self.scope[index].names[0]) == spelling(qualifier);
        let index = match found[..] {
            [only] => only,
            [.., outer, inner] if outer < nearest.start && hides(inner) => inner,
            _ => return None,
        };
        self.scope[index].table.is_some().then_some(index)
    }

    /// Bounds the relations from `first` on, which are those of `joins`.
    pub(super) fn bound(&mut self, first: usize, joins: &[Joined], filter: Option<Span>) -> Option<()> {
        let syntax = self.syntax;
        // Each equality, with the relations that it can bound, and those of this query that it can see.
        let (mut equalities, mut leftmost) = (Vec::new(), first);
        let mut add = |span: Span, targets: Span, nearest: Span| {
            let mut found = Vec::new();
            syntax.equalities(span, self.columns, &mut found);
            equalities.extend(found.into_iter().map(|equality| (equality, targets.clone(), nearest.clone())));
        };
        // In each, the bounds of the first hold for the second.
        let mut links = Vec::new();
        for (index, Joined { kind, constraint, .. }) in (first..).zip(joins) {
            let targets = kind.bounds(leftmost, index);
            match constraint {
                // A later condition may be unable to see past it.
                Constraint::None => leftmost = index,
                Constraint::On(condition) => add(condition.clone(), targets, leftmost..index + 1),
                Constraint::Using(names) if index == first + 1 => {
                    let keys = syntax
                        .split(names.clone(), &[","])
                        .into_iter()
                        .filter_map(|name| syntax.column(name, self.columns));
                    for ColumnRef { key, .. } in keys {
                        let pairs =
                            [(leftmost, index), (index, leftmost)].into_iter().filter(|(_, to)| targets.contains(to));
                        links.extend(pairs.map(|(from, to)| ((from, key), (to, key))));
                    }
                }
                Constraint::Using(_) => {}
            }
        }
        filter.into_iter().for_each(|filter| add(filter, first..first + joins.len(), first..first + joins.len()));
        if equalities.len() + links.len() > MAX_EQUALITIES {
            return None;
        }
        for (equality, targets, nearest) in equalities {
            match equality {
                Equality::OneOf(column, operands) => self.restrict(column, operands.into(), targets, nearest),
                Equality::Columns(one, other) => {
                    let find =
                        |column: ColumnRef| Some((self.resolve(column.qualifier?, nearest.clone())?, column.key));
                    let pairs =
                        find(one).zip(find(other)).into_iter().flat_map(|(one, other)| [(one, other), (other, one)]);
                    links.extend(pairs.filter(|(_, (to, _))| targets.contains(to)));
                }
            }
        }
        self.follow(&links);
        Some(())
    }

    fn restrict(&mut self, column: ColumnRef, operands: Rc<[Operand]>, targets: Span, nearest: Span) {
        // A bare name is that of each table which has the column, or else the engine refuses it as ambiguous.
        let named = column.qualifier.map(|qualifier| self.resolve(qualifier, nearest));
        for index in targets.filter(|&index| named.is_none_or(|named| named == Some(index))) {
            let known = self.scope[index].bounds.entry(column.key).or_insert_with(|| Rc::clone(&operands));
            if operands.len() < known.len() {
                *known = Rc::clone(&operands);
            }
        }
    }

    fn follow(&mut self, links: &[(KeyOf, KeyOf)]) {
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for &((from, from_key), (to, to_key)) in links {
                let from = &self.scope[from];
                let operands =
                    from.bounds.get(&from_key).filter(|_| from.table.is_some() && !from.is_changing).cloned();
                if let Some(operands) = operands.filter(|_| !self.scope[to].bounds.contains_key(&to_key)) {
                    self.scope[to].bounds.insert(to_key, operands);
                    has_changed = true;
                }
            }
        }
    }
}
