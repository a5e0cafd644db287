//! What several of the account routes share.

use tollmesh_core::time::Timestamp;

/// The longest name of an API key or a webhook.
pub const NAME_CHARS_MAX: usize = 64;

/// Formats a time that may be absent in ISO 8601.
pub fn iso(time: Option<Timestamp>) -> Option<String> {
    time.map(|time| time.to_string())
}
