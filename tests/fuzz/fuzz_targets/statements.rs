//! Statement facts, masking and the cutting of scripts. A write after any text is never a read.
#![no_main]

use pointsman::internals::{StatementCache, split_script, with_line_feeds};
use pointsman::{Access, Dialect};

libfuzzer_sys::fuzz_target!(|sql: &str| {
    let cache = StatementCache::default();
    for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite, Dialect::SqlServer] {
        cache.masked(sql, dialect);
        split_script(&with_line_feeds(sql, dialect), dialect);
        assert_ne!(cache.access(&format!("{sql}\n;delete from t"), dialect), Access::Read);
    }
});
