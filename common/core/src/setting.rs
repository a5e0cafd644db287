//! Durations and sizes as people write them in a config file. For `#[serde(deserialize_with)]`.

use std::fmt;
use std::time::Duration;

use serde::{Deserializer, de};

/// No wait or life is longer, which keeps all arithmetic on deadlines in range.
const DURATION_MAX: Duration = Duration::from_secs(366 * 86_400);

/// A positive duration with its unit, such as `"300s"` or `"5m"`.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    struct Visitor;
    impl de::Visitor<'_> for Visitor {
        type Value = Duration;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a duration such as \"300s\" or \"5m\", above zero and at most a year")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Duration, E> {
            // Lower-cased, so that "5M" is five minutes and not five months.
            humantime::parse_duration(&text.trim().to_ascii_lowercase())
                .ok()
                .filter(|span| !span.is_zero() && *span <= DURATION_MAX)
                .ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
        }
    }
    deserializer.deserialize_any(Visitor)
}

/// A [`duration`], for a key that has no default.
pub fn optional_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

/// A number of bytes, or a size such as `"10MiB"`.
pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    struct Visitor;
    impl de::Visitor<'_> for Visitor {
        type Value = u64;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a size such as \"10MiB\", or a number of bytes")
        }

        fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<u64, E> {
            u64::try_from(bytes).map_err(|_| E::invalid_value(de::Unexpected::Signed(bytes), &self))
        }

        fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<u64, E> {
            Ok(bytes)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<u64, E> {
            let size = text.trim().parse::<bytesize::ByteSize>();
            size.map(|size| size.as_u64()).map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
        }
    }
    deserializer.deserialize_any(Visitor)
}
