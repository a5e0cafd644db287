//! Opens a store, checks its format, and hands out transactions.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tollmesh_store::postgres::DatabaseUrl;

use super::backend::{Backend, Rows};
use super::error::{FORMAT, StoreError};
use super::key_range::KeyRange;
use super::read::ReadRows;
use super::transaction::{GroupCommit, Transaction};
use super::{file, postgres};

const FORMAT_KEY: &str = "meta/format";
/// The row that marks a file as moved. It holds the name of the database that replaced the file.
pub(super) const MOVED_KEY: &str = "meta/moved-to";

/// A handle on the store, which is cheap to clone.
#[derive(Clone)]
pub struct Store(Arc<GroupCommit>);

impl Store {
    /// Opens or creates a store in a file. The caller must hold the data folder's lock.
    pub async fn open_file(path: &Path) -> Result<Self, StoreError> {
        let store = Self::with_backend(Box::new(file::FileBackend::open(path)?)).await?;
        match store.get::<String>(MOVED_KEY).await? {
            Some(database) => {
                Err(StoreError::Refused(format!("the store was moved to {database}: set database_url")))
            }
            None => Ok(store),
        }
    }

    /// Opens or creates a store in PostgreSQL. This fails while another server is using it.
    pub async fn open_database(url: &DatabaseUrl) -> Result<Self, StoreError> {
        Self::with_backend(Box::new(postgres::PostgresBackend::open(url).await?)).await
    }

    pub(super) async fn with_backend(backend: Box<dyn Backend>) -> Result<Self, StoreError> {
        let store = Self(Arc::new(GroupCommit::new(backend)));
        match store.get(FORMAT_KEY).await? {
            Some(FORMAT) => {}
            Some(other) if other > FORMAT => return Err(StoreError::Newer(other)),
            // Only the secrets of format 1 are rewritten, once the sealing key is at hand. The new number keeps
            // release 1 away from the rows that it would misread.
            _ => {
                let mut transaction = store.begin().await;
                transaction.put(FORMAT_KEY, &FORMAT);
                transaction.commit().await?;
            }
        }
        Ok(store)
    }

    /// Starts a transaction. It blocks all others until it is committed or dropped, so do nothing slow while
    /// holding it. Dropping it changes nothing.
    pub async fn begin(&self) -> Transaction {
        Transaction::begin(self.0.clone()).await
    }

    /// Writes a consistent snapshot of the store to a new file.
    pub async fn copy_to(&self, path: PathBuf) -> Result<(), StoreError> {
        self.0.backend.copy_to(path).await
    }

    /// Removes the old versions of rows from the disk. Call it only while nothing else uses the store.
    pub async fn scrub(&self) -> Result<(), StoreError> {
        self.0.backend.scrub().await
    }

    /// Waits for pending writes, and closes the backend.
    pub async fn close(&self) -> Result<(), StoreError> {
        self.begin().await.commit().await?;
        self.0.backend.close().await
    }
}

#[async_trait]
impl ReadRows for Store {
    async fn bytes(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        self.0.backend.get(key).await
    }

    async fn rows(&self, range: &KeyRange, limit: usize) -> Result<Rows, StoreError> {
        if range.is_empty() { Ok(Vec::new()) } else { self.0.backend.range(range, limit).await }
    }
}
