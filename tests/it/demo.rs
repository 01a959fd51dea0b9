//! `pointsman demo`

use crate::support::*;

#[test]
fn the_demo_tells_the_whole_story() {
    let story = cli(root(), "demo").ok();
    let mut rest = story.as_str();
    for part in [
        "→ replica (read, default): order of main\n",
        "→ main (write, default): 1 row written",
        "→ main (read, default): order of main, teapot",
        "✗ forbidden: a write cannot run on \"replica\"",
        "→ acme (read, tenant): order of acme",
        "→ bolt (read, tenant): order of bolt",
        "✗ forbidden: source \"acme\" belongs to another tenant",
        "→ cork (read, tenant): order of cork\n",
        "→ dove (read, tenant): order of dove\n",
        "→ cork (read, tenant): order of cork, order of dove\n",
        "`within` is for PostgreSQL, MariaDB and MySQL",
        "begin\n      → not sent yet",
        "delete from audit_log\n      ✗ refused: the audit log is append-only\n",
        "[tenant acme] delete from orders\n      ✗ forbidden: the transaction is on \"main\"",
        "commit\n      → main",
        "→ main (read, default): sold a teapot\n",
        "✗ policy-failed: the policy failed in `route`: it ran past its CPU limit",
        "→ reports (read, reports run apart): order of reports",
        "and 0 failed",
    ] {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("{part:?} is not in its place in: {story}")).1;
    }
}
