//! What the tests and the benchmarks share: throwaway servers, policies that misbehave, and the fault run.

pub mod faults;
pub mod guests;
pub mod servers;

use std::time::{Duration, Instant};

/// Waits until `condition` holds, and returns how long that took.
///
/// # Panics
/// After a time so long that only a fault explains it. Speed is for the benchmarks to show.
pub async fn eventually<F: Future<Output = bool>>(what: &str, mut condition: impl FnMut() -> F) -> Duration {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < Duration::from_secs(40), "this never came true: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    start.elapsed()
}

/// The memory that this process holds, in bytes.
pub fn resident_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("this needs Linux");
    let kilobytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<usize>().ok());
    kilobytes.expect("VmRSS is listed") << 10
}

/// Compiles the manual's Rust.
#[cfg(doctest)]
#[doc = include_str!("../../docs/from-sqlx.md")]
#[doc = include_str!("../../docs/transactions.md")]
#[doc = include_str!("../../docs/tenants.md")]
#[doc = include_str!("../../docs/configuration.md")]
struct Manual;
