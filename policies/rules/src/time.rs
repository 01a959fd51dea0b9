//! A length of time in a rule, such as "500ms".

use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

#[derive(Clone, Copy)]
pub(crate) struct Time(pub(crate) Duration);

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Lower case, so that "5M" is not five months.
        let written = String::deserialize(deserializer).ok().map(|text| text.trim().to_ascii_lowercase());
        let time = written.and_then(|text| humantime::parse_duration(&text).ok());
        time.map(Self).ok_or_else(|| D::Error::custom(r#"expected a time with its unit, such as "500ms" or "30s""#))
    }
}
