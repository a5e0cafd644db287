//! The interface that the file and PostgreSQL implement.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::error::StoreError;
use super::key_range::KeyRange;

pub type Rows = Vec<(String, Bytes)>;
/// The new value of each changed key. `None` deletes the key.
pub type Edits = BTreeMap<String, Option<Bytes>>;

/// An ordered map of keys to bytes. Only one process at a time may use the file or database behind it.
#[async_trait]
pub trait Backend: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError>;
    async fn range(&self, range: &KeyRange, limit: usize) -> Result<Rows, StoreError>;
    /// Applies all of `edits` or none of them. They are durable when this returns.
    async fn write(&self, edits: Arc<Edits>) -> Result<(), StoreError>;
    /// Rewrites the store, so that its files no longer hold any value that was replaced or deleted.
    async fn scrub(&self) -> Result<(), StoreError>;

    async fn close(&self) -> Result<(), StoreError>;

    async fn copy_to(&self, _path: PathBuf) -> Result<(), StoreError> {
        Err(StoreError::Refused("this store is in a database; back that up with pg_dump".into()))
    }
}
