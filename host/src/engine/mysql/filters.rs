//! What a replica's filters keep from it. It moves its GTID past what it skips, so no position shows that.

use crate::engine::Rows;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Filtered {
    Nothing,
    OtherDatabases,
    /// By this column of its status.
    OwnDatabase(&'static str),
}

pub(super) fn of(status: &Rows, database: &str) -> Filtered {
    let database = database.to_lowercase();
    let list = |column: &str| -> Vec<String> {
        let text = status.text(column).unwrap_or_default().to_lowercase();
        text.split(',').map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
    };
    let schema = |table: &str| table.split_once('.').map_or(table, |(schema, _)| schema).to_owned();
    let is_wholly_wanted = |pattern: &String| pattern.ends_with(".%") && is_like(&database, &schema(pattern));
    let wants_some_tables = !list("Replicate_Do_Table").is_empty() || !list("Replicate_Wild_Do_Table").is_empty();
    let mut filtered = Filtered::Nothing;
    for column in [
        "Replicate_Do_DB",
        "Replicate_Ignore_DB",
        "Replicate_Do_Table",
        "Replicate_Wild_Do_Table",
        "Replicate_Ignore_Table",
        "Replicate_Wild_Ignore_Table",
        "Replicate_Ignore_Server_Ids",
        "Replicate_Do_Domain_Ids",
        "Replicate_Ignore_Domain_Ids",
    ] {
        let items = list(column);
        let touches_own = match column {
            _ if items.is_empty() => continue,
            "Replicate_Do_DB" => !items.contains(&database),
            "Replicate_Ignore_DB" => items.contains(&database),
            "Replicate_Do_Table" | "Replicate_Wild_Do_Table" => {
                wants_some_tables && !list("Replicate_Wild_Do_Table").iter().any(is_wholly_wanted)
            }
            "Replicate_Ignore_Table" => items.iter().any(|table| schema(table) == database),
            "Replicate_Wild_Ignore_Table" => items.iter().any(|pattern| is_like(&database, &schema(pattern))),
            _ => true,
        };
        if touches_own {
            return Filtered::OwnDatabase(column);
        }
        filtered = Filtered::OtherDatabases;
    }
    filtered
}

/// SQL's `LIKE`.
fn is_like(name: &str, pattern: &str) -> bool {
    let name: Vec<char> = name.chars().collect();
    // Whether the pattern so far matches each start of the name.
    let mut matches = Vec::from_iter((0..=name.len()).map(|length| length == 0));
    let mut signs = pattern.chars();
    while let Some(sign) = signs.next() {
        let literal = if sign == '\\' { signs.next() } else { Some(sign).filter(|sign| !"%_".contains(*sign)) };
        let before = matches.clone();
        for length in 0..=name.len() {
            matches[length] = match sign {
                '%' => before[..=length].contains(&true),
                _ => length > 0 && before[length - 1] && literal.is_none_or(|literal| literal == name[length - 1]),
            };
        }
    }
    matches[name.len()]
}

#[test]
fn only_a_filter_that_can_touch_the_source_s_database_counts_against_it() {
    for (column, value, touches) in [
        ("Replicate_Do_DB", "a,shop_1", false),
        ("Replicate_Do_DB", "a", true),
        ("Replicate_Ignore_DB", "shop_1", true),
        ("Replicate_Do_Table", "shop_1.orders", true),
        ("Replicate_Wild_Do_Table", r"shop\_%.%", false),
        ("Replicate_Wild_Do_Table", "shop%.o%", true),
        ("Replicate_Ignore_Table", "mysql.rds_sysinfo", false),
        ("Replicate_Ignore_Table", "mysql.a,SHOP_1.log", true),
        ("Replicate_Wild_Ignore_Table", "%.log", true),
        ("Replicate_Wild_Ignore_Table", "shop_.%", false),
        ("Replicate_Ignore_Domain_Ids", "2", true),
    ] {
        let status = Rows { columns: vec![column.into()], rows: vec![vec![value.into()]], affected: Vec::new() };
        let expected = if touches { Filtered::OwnDatabase(column) } else { Filtered::OtherDatabases };
        assert_eq!(of(&status, "shop_1"), expected, "{column} {value}");
    }
}
