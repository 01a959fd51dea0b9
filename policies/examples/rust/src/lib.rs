//! Routes as `standard` does, but the audit log has its own source and is append-only.
//! A policy cannot see into a trigger or a view, so also revoke the right to change
//! the log in the database.

use pointsman_policy::{Choice, Host, Policy, Query, standard};

/// The settings, from `[policy.settings]`.
#[derive(serde::Deserialize)]
struct Audit {
    /// The key of the source that holds the audit log.
    audit: Option<String>,
}

impl Policy for Audit {
    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        let is_shared = query.hint.is_none() && query.tenant.is_none();
        if host.may_rewrite("audit_log") {
            return Err("the audit log is append-only".into());
        }
        if is_shared && host.names_table("audit_log") {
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
