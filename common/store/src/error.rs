//! Why the journal cannot do what it was asked.

use std::fmt::Display;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JournalError {
    #[error("the journal cannot be read or written: {0}")]
    Io(String),
    #[error("the journal is damaged, and was left as it is: {0}")]
    Damaged(String),
    /// It is whole, but this program must not open it.
    #[error("{0}")]
    Refused(String),
    #[error("the database is not answering")]
    Away,
    #[error("the journal is closed")]
    Closed,
}

impl JournalError {
    pub(crate) fn io(error: impl Display) -> Self {
        Self::Io(error.to_string())
    }
}

impl From<std::io::Error> for JournalError {
    fn from(error: std::io::Error) -> Self {
        Self::io(error)
    }
}
