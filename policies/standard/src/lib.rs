//! The default policy: the hint's source, else the tenant's group, else the default group.

use pointsman_policy::{Choice, Host, Policy, Query, standard};

#[derive(serde::Deserialize)]
struct Standard {}

impl Policy for Standard {
    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        Ok(standard(query, host))
    }
}

pointsman_policy::export!(Standard);
