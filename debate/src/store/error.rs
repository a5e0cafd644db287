//! The ways in which the store can fail.

/// The version of the stored format that this program reads and writes.
pub(super) const FORMAT: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the store cannot be read or written: {0}")]
    Io(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("the store has format {0}, but this version of Tollmesh reads only up to {FORMAT}; upgrade it")]
    Newer(u32),
    /// The store works, but this use of it is not allowed, for example because another server has it.
    #[error("{0}")]
    Refused(String),
}
