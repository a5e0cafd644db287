//! A range of keys, and the direction to read it in.

/// Formats a number for use in a key, so that keys sort in numerical order.
pub fn sortable_number(number: u64) -> String {
    format!("{number:016x}")
}

#[derive(Clone, Debug)]
pub struct KeyRange {
    pub(super) start: String,
    /// The first key that is outside the range.
    pub(super) end: String,
    pub(super) is_backwards: bool,
}

impl KeyRange {
    /// Every key that starts with `prefix`.
    pub fn under(prefix: impl Into<String>) -> Self {
        let start = prefix.into();
        Self { end: format!("{start}{}", char::MAX), start, is_backwards: false }
    }

    /// The keys from `start` up to, but not including, `end`.
    pub fn between(start: impl Into<String>, end: impl Into<String>) -> Self {
        Self { start: start.into(), end: end.into(), is_backwards: false }
    }

    #[must_use]
    pub fn backwards(self) -> Self {
        Self { is_backwards: true, ..self }
    }

    /// The rest of the range after `key`, in the direction of reading. Use it to fetch the next page.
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
