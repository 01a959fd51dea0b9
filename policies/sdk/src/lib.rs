//! Write a Pointsman routing policy: implement [`Policy`], and name it in [`export!`].
//!
//! ```
//! use pointsman_policy::{Choice, FakeHost, Host, Policy, Query, standard};
//!
//! #[derive(serde::Deserialize)]
//! struct ByRegion {
//!     europe: String,
//! }
//!
//! impl Policy for ByRegion {
//!     fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
//!         Ok(match host.attribute("region").as_deref() {
//!             Some("eu") => Choice::group(&self.europe, "stays in Europe"),
//!             _ => standard(query, host),
//!         })
//!     }
//! }
//!
//! pointsman_policy::export!(ByRegion);
//!
//! # fn main() {
//! // Policies are tested natively, with a fake host.
//! let policy: ByRegion = pointsman_policy::configure(r#"{"europe": "frankfurt"}"#).unwrap();
//! let host = FakeHost::new().with_attribute("region", "eu");
//! assert_eq!(policy.route(&Query::read(), &host).unwrap().key(), "frankfurt");
//! # }
//! ```
#![warn(missing_docs)]

mod fake;
#[doc(hidden)]
pub mod glue;

use std::time::Duration;

use serde::de::DeserializeOwned;

pub use self::fake::FakeHost;
pub use self::glue::pointsman::policy::types::{Access, Choice, Dialect, Member, Query, Target, Verb};

/// A routing policy. Its settings are deserialised into it.
///
/// The host runs many instances and replaces them at will, so state kept between calls is a
/// cache at most.
pub trait Policy: DeserializeOwned + 'static {
    /// Checks the settings. An error refuses them, and the running policy stays.
    fn check(&self) -> Result<(), String> {
        Ok(())
    }

    /// Chooses where a query runs. An error refuses the query, with that message.
    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String>;
}

mod sealed {
    pub trait Sealed {}
}

/// All that a policy can reach. It may gain methods, so for tests use [`FakeHost`].
pub trait Host: sealed::Sealed {
    /// The statement's text, without its bound values. Empty for `begin`.
    fn sql(&self) -> String;
    /// The tables that it names, qualified as written, unquoted names in lower case.
    fn tables(&self) -> Vec<String>;
    /// A value that the service put in the context, such as a shard key.
    fn attribute(&self, name: &str) -> Option<String>;
    /// The source `key` followed by its replicas. Empty if it is not open or declared.
    fn members(&self, key: &str) -> Vec<Member>;
    /// One of a source's labels.
    fn label(&self, key: &str, name: &str) -> Option<String>;
    /// The key of the default source.
    fn default_key(&self) -> String;
    /// Milliseconds since the Unix epoch.
    fn now_ms(&self) -> u64;
    /// Writes to the host's log, which limits the rate.
    fn log(&self, message: &str);
    /// The key of the group that the statement's transaction, or held connection, is already on.
    /// A choice of any other is forbidden. Nothing for a first statement, and outside a transaction.
    fn transaction(&self) -> Option<String>;

    /// Whether the statement names this table, in any schema and any case. `*` stands for any text,
    /// and `|` stands between patterns of which any will do.
    fn names_table(&self, pattern: &str) -> bool;
    /// Whether it may change such a table in any way. That includes whatever the host cannot see
    /// into: a call, an unknown function, and a transaction whose statements it will not be shown.
    fn may_change(&self, pattern: &str) -> bool;
    /// The same, less a statement that can only add rows to it.
    fn may_rewrite(&self, pattern: &str) -> bool;

    /// For a column in `[sql] keys`: every row of this table that the statement can read or write
    /// has one of these values there. Nothing if the statement does not show that.
    fn values(&self, table: &str, column: &str) -> Option<Vec<String>>;
    /// The same for all the tables that match a pattern, if it names any, and they have one value between them.
    fn single_value(&self, pattern: &str, column: &str) -> Option<String>;
    /// The values that it does show, even where there may be others. Use these only to refuse.
    fn known_values(&self, table: &str, column: &str) -> Vec<String>;
    /// Whether it may write a value there that is not among the known ones. An insert does not count if
    /// that value is only bound, a default or a copy of a stored key, or if it lists no columns.
    fn sets_unknown_value(&self, table: &str, column: &str) -> bool;

    /// The value for `key` in a map of `[policy.maps]`. If that has never loaded, the query is
    /// `unavailable` whatever the policy answers.
    fn lookup(&self, map: &str, key: &str) -> Option<String>;

    /// Of the chosen group's replicas that can answer this query, uses those with this label, if any has it.
    fn prefer(&self, label: &str, value: &str);
    /// Lets a replica be this far behind, in place of its `max_lag`. It must still have the session's own writes.
    fn allow_lag(&self, lag: Duration);
    /// Gives this statement a deadline. If it has others, the earliest holds.
    fn limit_time(&self, time: Duration);
}

/// Makes a policy from its settings, as the host does. An error names the setting at fault.
pub fn configure<P: Policy>(settings: &str) -> Result<P, String> {
    let parsed = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(settings));
    let policy: P = parsed.map_err(|error| {
        // The line and column would be those of JSON that the user never wrote.
        let cause = error.inner().to_string();
        let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
        match error.path().iter().next() {
            Some(_) => format!("{}: {cause}", error.path()),
            None => cause.to_owned(),
        }
    })?;
    policy.check().map(|()| policy)
}

/// The choice of the `standard` policy: the hint's source, else the tenant's group, else the
/// default group.
pub fn standard(query: &Query, host: &dyn Host) -> Choice {
    match (&query.hint, &query.tenant) {
        (Some(hint), _) => Choice::source(hint, "hint"),
        (None, Some(tenant)) => Choice::group(tenant, "tenant"),
        (None, None) => Choice::group(host.default_key(), "default"),
    }
}

/// As the WIT takes a time. Any longer one is about 49 days.
fn milliseconds(time: Duration) -> u32 {
    time.as_millis().try_into().unwrap_or(u32::MAX)
}

/// A hash of `parts` that is the same in every release and on every machine.
///
/// It is 64-bit FNV-1a over the parts with a zero byte after each, then SplitMix64's finaliser.
pub fn stable_hash(parts: &[&str]) -> u64 {
    let add = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = parts.iter().fold(0xcbf2_9ce4_8422_2325, |hash, part| add(part.bytes().fold(hash, add), 0));
    let hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}

impl Choice {
    /// Exactly this source.
    pub fn source(key: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { target: Target::Source(key.into()), reason: reason.into() }
    }

    /// A ready replica of this source for a read, otherwise the source itself.
    pub fn group(key: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { target: Target::Group(key.into()), reason: reason.into() }
    }

    /// The key that was chosen.
    pub fn key(&self) -> &str {
        let (Target::Source(key) | Target::Group(key)) = &self.target;
        key
    }
}

/// Makes a [`Policy`] the one that this crate's `.wasm` file exports.
#[macro_export]
macro_rules! export {
    ($policy:ty) => {
        #[cfg(target_arch = "wasm32")]
        const _: () = {
            struct Exported;

            impl $crate::glue::Guest for Exported {
                fn configure(settings: String) -> Result<(), String> {
                    $crate::glue::install::<$policy>(&settings)
                }

                fn route(query: $crate::Query) -> Result<$crate::Choice, String> {
                    $crate::glue::route::<$policy>(&query)
                }
            }

    $crate::glue::export_world!(Exported with_types_in $crate::glue);
        };

        /// What `pointsman policy dev` calls in a native build.
        ///
        /// # Safety
        /// Each pointer must be valid for its length.
        #[cfg(not(target_arch = "wasm32"))]
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn pointsman_decide(
            input: *const u8,
            length: usize,
            output: *mut u8,
            capacity: usize,
        ) -> usize {
            // SAFETY: the caller's promise.
            let (input, output) = unsafe {
                (::std::slice::from_raw_parts(input, length), ::std::slice::from_raw_parts_mut(output, capacity))
            };
            $crate::glue::decide_natively::<$policy>(input, output)
        }
    };
}
