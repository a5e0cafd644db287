//! The `reuse` setting of a target or a route.

use serde::{Deserialize, Deserializer, de};

/// The `reuse` setting of a target or a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    All,
    Payer,
    /// Each call is sent as it came, and charged.
    None,
}

impl<'de> Deserialize<'de> for Reuse {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let word = String::deserialize(deserializer)?;
        match word.trim().to_ascii_lowercase().as_str() {
            "all" => Ok(Self::All),
            "payer" => Ok(Self::Payer),
            "none" => Ok(Self::None),
            _ => Err(de::Error::invalid_value(de::Unexpected::Str(&word), &r#""all", "payer" or "none""#)),
        }
    }
}
