//! Makes statements at random. Operators are strung together without parentheses on purpose.

use fastrand::Rng;
use pointsman::Dialect;

pub(super) const TABLES: [&str; 3] = ["a", "b", "c"];

pub(super) struct Generator {
    pub(super) random: Rng,
    pub(super) dialect: Dialect,
}

impl Generator {
    fn one_of<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.random.usize(..items.len())].clone()
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn value(&mut self) -> String {
        let number = self.random.u8(1..=3);
        match self.random.u8(..20) {
            0 => format!("'{number}'"),
            1 => format!("{number} + 1"),
            2 => format!("({number})"),
            _ => number.to_string(),
        }
    }

    fn column(&mut self, names: &[String], column: &str) -> String {
        if self.chance(if names.len() == 1 { 40 } else { 4 }) {
            column.into()
        } else {
            format!("{}.{column}", self.one_of(names))
        }
    }

    fn predicate(&mut self, names: &[String], depth: u8) -> String {
        let (k, other, n, value) =
            (self.column(names, "k"), self.column(names, "k"), self.column(names, "n"), self.value());
        match self.random.u8(..if depth == 0 { 30 } else { 40 }) {
            0 => format!("({n}, {k}) {}", self.one_of(&["= (1, 2)", "in ((1, 2), (2, 3))"])),
            1..9 => format!("{k} = {value}"),
            9 => format!("{value} = {k}"),
            10..13 => format!("{k} in ({value}, {})", self.value()),
            13..20 => format!("{k} = {other}"),
            20 => format!("{k} {} {value}", self.one_of(&["<>", ">=", "+ 1 ="])),
            21 => format!("{k} not in ({value})"),
            22 => format!("{k} is null"),
            23 => format!("{k} = {value} {}", self.one_of(&["is false", "is not true", "is null"])),
            24 => format!("{n} between 0 and {k} = {value}"),
            25 => format!("{n} between 0 and 2"),
            26 => format!("{n} {} {value}", if self.dialect == Dialect::MySql { "<=>" } else { "is distinct from" }),
            27..30 => format!("{n} < {value}"),
            30 | 31 => format!("({})", self.condition(names, depth - 1)),
            32 => format!("not ({})", self.condition(names, depth - 1)),
            33 => format!("not {}", self.predicate(names, depth - 1)),
            34 => format!("case when {} then 0 else 1 end = 1", self.condition(names, depth - 1)),
            35 => format!("{k} in ({})", self.select(names, depth - 1, Some("k"))),
            _ => format!("{}exists ({})", self.one_of(&["", "not "]), self.select(names, depth - 1, Some("n"))),
        }
    }

    fn condition(&mut self, names: &[String], depth: u8) -> String {
        let mut text = self.predicate(names, depth);
        while self.chance(50) {
            let loose: &[&str] = if self.dialect == Dialect::MySql { &["or", "xor", "||", "&&"] } else { &["or"] };
            let operator = if self.chance(85) { "and" } else { self.one_of(loose) };
            text = format!("{text} {operator} {}", self.predicate(names, depth));
        }
        text
    }

    /// A table or a subquery, and its name. That may hide the name of an outer one.
    fn factor(&mut self, taken: &[String], depth: u8) -> (String, String) {
        let table = self.one_of(&TABLES);
        let free = Vec::from_iter(
            ["x", "y", "z", "a", "b"].into_iter().filter(|alias| !taken.iter().any(|name| name == alias)),
        );
        let alias = self.one_of(&free).to_owned();
        match self.random.u8(..20) {
            0 => (format!("(select * from {table} order by id limit 4) {alias}"), alias),
            1 => (format!("(select id, n as k, k as n from {table}) {alias}"), alias),
            2 | 3 if depth > 0 => {
                (format!("(select * from {table} where {}) {alias}", self.condition(&[table.into()], depth - 1)), alias)
            }
            4..12 if !taken.iter().any(|name| name == table) => (table.into(), table.into()),
            _ => (format!("{table} {}{alias}", self.one_of(&["", "as "])), alias),
        }
    }

    /// A list of tables, and their names. Its conditions can also use the `outer` ones.
    fn tables(&mut self, outer: &[String], depth: u8) -> (String, Vec<String>) {
        let (mut text, name) = self.factor(&[], depth);
        let mut names = vec![name];
        while names.len() < 3 && self.chance(45) {
            let (factor, name) = self.factor(&names, depth);
            if names.len() == 2 && text.contains(" join ") && self.chance(30) {
                text = format!("({text})");
            }
            names.push(name);
            let kinds = ["join", "inner join", "left join", "left outer join", "right join", "full join"];
            let kind = self.one_of(&kinds[..if self.dialect == Dialect::MySql { 5 } else { 6 }]);
            text += &match self.random.u8(..20) {
                0 | 1 => format!(", {factor}"),
                2 => format!(" cross join {factor}"),
                3..6 => format!(" {kind} {factor} using (k)"),
                6 => format!(" natural {kind} {factor}"),
                _ => format!(
                    " {kind} {factor} on {}",
                    self.condition(&[&names[..], outer].concat(), depth.saturating_sub(1))
                ),
            };
        }
        (text, names)
    }

    fn filter(&mut self, names: &[String], depth: u8) -> String {
        if self.chance(90) { format!(" where {}", self.condition(names, depth)) } else { String::new() }
    }

    /// It gives this column, or else the id of each of its rows.
    fn select(&mut self, outer: &[String], depth: u8, column: Option<&str>) -> String {
        let (tables, names) = self.tables(outer, depth);
        let ids = Vec::from_iter(names.iter().map(|name| format!("{name}.id")));
        let list = column.map_or(ids.join(", "), |column| format!("{}.{column}", names[0]));
        format!("select {list} from {tables}{}", self.filter(&[&names[..], outer].concat(), depth))
    }

    fn assignments(&mut self) -> String {
        match self.random.u8(..10) {
            0 | 1 => format!("n = 9, k = {}", self.value()),
            2 => "k = k + 1".into(),
            3 => "k = k, n = 9".into(),
            _ => "n = 9".into(),
        }
    }

    fn insert(&mut self, table: &str) -> String {
        if self.chance(30) {
            let (source, key) = (self.one_of(&TABLES), self.one_of(&["k", "n", "2"]));
            return format!(
                "insert into {table} (id, n, k) select id + 100, 9, {key} from {source}{}",
                self.filter(&[source.into()], 1)
            );
        }
        let rows = format!(
            "{table} (k, id, n) values ({}, {}, 9), ({}, 100, 9)",
            self.value(),
            self.one_of(&[1, 2, 101]),
            self.value()
        );
        let new = self.one_of(&["n = 9", "k = 3"]);
        match (self.random.u8(..5), self.dialect) {
            (0, Dialect::MySql) => format!("insert into {rows} on duplicate key update {new}"),
            (0, _) => format!("insert into {rows} on conflict (id) do update set {new}"),
            (1, Dialect::MySql | Dialect::Sqlite) => format!("replace into {rows}"),
            _ => format!("insert into {rows}"),
        }
    }

    pub(super) fn statement(&mut self) -> String {
        let (table, other) = (self.one_of(&TABLES), self.one_of(&TABLES));
        let (alone, both) = ([table.to_owned()], [table.to_owned(), "x".into()]);
        match (self.random.u8(..20), self.dialect) {
            (0, _) => format!(
                "{} {} {}",
                self.select(&[], 1, Some("id")),
                self.one_of(&["union all", "except"]),
                self.select(&[], 1, Some("id"))
            ),
            (1, _) => format!(
                "with {other} as (select * from {table}{}) {}",
                self.filter(&alone, 0),
                self.select(&[], 1, None)
            ),
            (2 | 3, _) => format!("update {table} set {}{}", self.assignments(), self.filter(&alone, 1)),
            (4, Dialect::MySql) => format!(
                "update {table} left join {other} x on {} set {table}.n = 9{}",
                self.condition(&both, 0),
                self.filter(&both, 0)
            ),
            (4, _) => format!("update {table} set n = 9 from {other} x{}", self.filter(&both, 1)),
            (5, Dialect::MySql) => format!("delete {table} from {table}, {other} x{}", self.filter(&both, 0)),
            (5, Dialect::Postgres) => format!("delete from {table} using {other} x{}", self.filter(&both, 1)),
            (5 | 6, _) => format!("delete from {table}{}", self.filter(&alone, 1)),
            (7 | 8, _) => self.insert(table),
            _ => self.select(&[], 2, None),
        }
    }
}
