//! What is wrong with a target's config, and at which key.

/// A dotted key, and words that read on from it.
pub type Fault = (String, String);

pub(super) fn fault(key: &str, words: impl Into<String>) -> Fault {
    (key.into(), words.into())
}

pub(super) fn within(table: String) -> impl FnOnce(Fault) -> Fault {
    move |(key, words)| (format!("{table}.{key}"), words)
}
