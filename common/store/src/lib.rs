//! What Tollmesh keeps: the journal, which loses nothing, and the reply cache, which may.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

pub mod cache;
pub mod disk;
pub mod journal;
pub mod postgres;

pub use disk::Edit;
pub use journal::{Commit, Journal, Records};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JournalError {
    #[error("the journal cannot be read or written: {0}")]
    Io(String),
    #[error("the journal is damaged, and was left as it is: {0}")]
    Damaged(String),
    /// It is whole, but not this program's to open.
    #[error("{0}")]
    Refused(String),
    /// Unlike the others, this passes.
    #[error("the database is not answering")]
    Away,
    #[error("the journal is closed")]
    Closed,
}

fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("our own types can be written to memory")
}

fn decode<T: serde::de::DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T, JournalError> {
    postcard::from_bytes(bytes)
        .map_err(|error| JournalError::Damaged(format!("{what} cannot be read: {error}")))
}
