//! Statement facts, keys, masking and the cutting of scripts. A write after any text is never a read.
#![no_main]

use pointsman::internals::{StatementCache, split_script};
use pointsman::{Access, Dialect, KeyType};

libfuzzer_sys::fuzz_target!(|sql: &str| {
    let cache = StatementCache::with_keys(&[("k", KeyType::Integer), ("t", KeyType::Text)]);
    for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite, Dialect::SqlServer] {
        cache.masked(sql, dialect);
        split_script(sql, dialect);
        assert_ne!(cache.access(&format!("{sql}\n;delete from t"), dialect), Access::Read);
    }
});
