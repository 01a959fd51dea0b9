//! Routes as `standard` does, with one rule of its own: the audit log has its own source.

use pointsman_policy::{Choice, Host, Policy, Query, Verb, standard};

/// The settings, from `[policy.settings]`.
#[derive(serde::Deserialize)]
struct Audit {
    /// The key of the source that holds the audit log.
    audit: Option<String>,
}

impl Policy for Audit {
    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        let is_shared = query.hint.is_none() && query.tenant.is_none();
        if is_shared && host.tables().iter().any(|table| table == "audit_log") {
            if query.verb == Verb::Delete {
                return Err("the audit log is append-only".into());
            }
            return Ok(Choice::group(self.audit.as_deref().unwrap_or("audit"), "audit log"));
        }
        Ok(standard(query, host))
    }
}

pointsman_policy::export!(Audit);

/// `cargo test` runs this natively, with a fake host.
#[test]
fn the_audit_log_follows_the_settings() {
    let policy: Audit = pointsman_policy::configure(r#"{"audit": "vault"}"#).unwrap();
    let host = pointsman_policy::FakeHost::new().with_table("audit_log");
    assert_eq!(policy.route(&Query::read(), &host), Ok(Choice::group("vault", "audit log")));
}
