//! A range of keys, and the direction to read it in.

/// A number as a key's segment, which sorts as numbers do.
pub fn ordinal(number: u64) -> String {
    format!("{number:016x}")
}

#[derive(Clone, Debug)]
pub struct Span {
    pub(super) start: String,
    /// Not part of it.
    pub(super) end: String,
    pub(super) is_backwards: bool,
}

impl Span {
    /// Every key that starts with `prefix`.
    pub fn under(prefix: impl Into<String>) -> Self {
        let start = prefix.into();
        Self { end: format!("{start}{}", char::MAX), start, is_backwards: false }
    }

    /// From `start` up to, but without, `end`.
    pub fn between(start: impl Into<String>, end: impl Into<String>) -> Self {
        Self { start: start.into(), end: end.into(), is_backwards: false }
    }

    #[must_use]
    pub fn backwards(self) -> Self {
        Self { is_backwards: true, ..self }
    }

    /// What is left once `key` has been read.
    #[must_use]
    pub fn past(self, key: &str) -> Self {
        if self.is_backwards {
            Self { end: key.to_owned(), ..self }
        } else {
            Self { start: format!("{key}\0"), ..self }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.start >= self.end
    }
}
