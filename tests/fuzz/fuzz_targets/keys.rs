//! The values of key columns. A text that goes on to delete every row of the table never has any.
#![no_main]

use pointsman::internals::{StatementCache, split_script};
use pointsman::{Dialect, KeyType};

const DELETE: &str = "delete from t";

libfuzzer_sys::fuzz_target!(|sql: &str| {
    let cache = StatementCache::with_keys(&[("k", KeyType::Integer), ("name", KeyType::Text), ("u", KeyType::Uuid)]);
    let longer = format!("{sql}\n;{DELETE}");
    for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite, Dialect::SqlServer] {
        for column in ["k", "name", "u"] {
            cache.values(sql, dialect, "t", column);
        }
        // Unless `sql` has left a comment or a string open.
        if split_script(&longer, dialect).last().is_some_and(|last| last.sql.trim() == DELETE) {
            assert_eq!(cache.values(&longer, dialect, "t", "k"), None);
        }
    }
});
