//! A session as text that is safe in a cookie.
//!
//! A token is not signed. All that it can ask is that its bearer's reads wait for a position, and
//! the bearer could as well send none.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::position::Position;

const PREFIX: &str = "v1.";
/// Half of what browsers keep in one cookie.
const MAX_BYTES: usize = 2048;
/// A replica that is ready has long had a write of this age, unless `max_lag` is longer still.
pub(super) const LIFETIME_MS: u64 = 10 * 60 * 1000;

/// A session's last write to one group.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Saved {
    /// Empty for every group. No source has an empty key.
    pub(crate) group: String,
    pub(crate) wrote_at_ms: u64,
    /// A position of the primary that was sampled after the write.
    pub(crate) position: Option<Position>,
}

impl Saved {
    pub(super) fn everywhere(wrote_at_ms: u64) -> Self {
        Self { group: String::new(), wrote_at_ms, position: None }
    }

    pub(super) fn concerns(&self, group: &str) -> bool {
        self.group.is_empty() || self.group == group
    }
}

pub(super) fn encode(saved: &[Saved]) -> String {
    let entries: Vec<_> = saved.iter().map(|one| (&one.group, one.wrote_at_ms, &one.position)).collect();
    let token = format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(serde_json::json!(entries).to_string()));
    if token.len() <= MAX_BYTES {
        return token;
    }
    encode(&[Saved::everywhere(saved.iter().map(|one| one.wrote_at_ms).max().unwrap_or(0))])
}

/// The writes that have not expired, or nothing if the token cannot be read.
pub(super) fn decode(token: &str, now_ms: u64) -> Option<Vec<Saved>> {
    let encoded = token.strip_prefix(PREFIX).filter(|_| token.len() <= MAX_BYTES)?;
    let entries: Vec<(String, u64, Option<Position>)> =
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()?;
    let mut saved = Vec::new();
    for (group, wrote_at_ms, position) in entries {
        if wrote_at_ms > now_ms + LIFETIME_MS {
            return None;
        }
        if wrote_at_ms + LIFETIME_MS > now_ms {
            saved.push(Saved { group, wrote_at_ms, position });
        }
    }
    Some(saved)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_000_000;

    fn write_to(group: &str) -> Saved {
        Saved { group: group.into(), wrote_at_ms: NOW, position: Some(Position::default()) }
    }

    #[test]
    fn a_token_expires() {
        let token = encode(&[write_to("main")]);
        assert_eq!(decode(&token, NOW + LIFETIME_MS - 1), Some(vec![write_to("main")]));
        assert_eq!(decode(&token, NOW + LIFETIME_MS), Some(vec![]));
    }

    #[test]
    fn too_many_groups_make_a_short_token_that_covers_all() {
        let saved: Vec<_> = (0..500).map(|n| write_to(&format!("tenant{n}"))).collect();
        assert_eq!(decode(&encode(&saved), NOW), Some(vec![Saved::everywhere(NOW)]));
    }

    #[test]
    fn a_token_that_is_cut_short_or_from_the_future_is_unreadable() {
        let token = encode(&[write_to("main")]);
        for length in 0..token.len() {
            assert_eq!(decode(&token[..length], NOW), None, "{length}");
        }
        assert_eq!(decode(&encode(&[Saved::everywhere(u64::MAX)]), NOW), None);
    }
}
