//! Each step of a decision, and the whole: `cargo bench -p pointsman-benches`.

use std::hint::black_box;

use criterion::Criterion;
use pointsman::internals::{self, StatementCache};
use pointsman::{Context, Dialect};
use pointsman_benches::bare::Bare;
use pointsman_benches::{SELECT, decide, idle_router};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    let router = runtime.block_on(idle_router(8));
    let (cache, mut bare, mut count) = (StatementCache::default(), Bare::new().expect("it loads"), 0_u64);
    let (plain, tenant) = (Context::new(), Context::tenant("t3"));

    criterion
        .bench_function("statement, cached", |bench| bench.iter(|| cache.access(black_box(SELECT), Dialect::Postgres)));
    for (name, ending) in [("statement, new literal", "limit "), ("statement, new shape", "order by column_")] {
        criterion.bench_function(name, |bench| {
            bench.iter(|| {
                count += 1;
                cache.access(&format!("{SELECT} {ending}{count}"), Dialect::Postgres)
            });
        });
    }
    criterion.bench_function("policy, bare call", |bench| bench.iter(|| bare.call()));
    let place = internals::placing(&router, "main", SELECT, Dialect::Sqlite);
    criterion.bench_function("guard and member", |bench| bench.iter(|| place(black_box(&plain))));
    criterion.bench_function("decision, default group", |bench| bench.iter(|| decide(&router, &plain)));
    criterion.bench_function("decision, tenant", |bench| bench.iter(|| decide(&router, &tenant)));
    criterion.final_summary();
}
