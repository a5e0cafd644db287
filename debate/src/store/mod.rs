//! The durable store: JSON rows under ordered text keys, changed by atomic transactions.
//!
//! Transactions take turns, so each sees all before it, and those that wait for the disk together
//! share one commit. Reads outside a transaction see only what is durable. A key's first segment
//! names its table, as in `account/<id>`, and an index is a range of keys.

mod file;
mod postgres;
mod span;
mod transaction;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tollmesh_store::postgres::DatabaseUrl;

pub use self::postgres::move_to;
pub use self::span::{Span, ordinal};
use self::transaction::Queue;
pub use self::transaction::Transaction;

const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "meta/format";
/// In a file: the database that has taken its place.
const MOVED_KEY: &str = "meta/moved-to";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the store cannot be read or written: {0}")]
    Io(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("the store has format {0}, but this version of Tollmesh reads only {FORMAT}; upgrade it")]
    Newer(u32),
    #[error("{0}")]
    Refused(String),
}

type Rows = Vec<(String, Bytes)>;
/// `None` deletes.
type Edits = BTreeMap<String, Option<Bytes>>;

/// Where the bytes go. Only one process at a time may use what is behind it.
#[async_trait]
trait Backend: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError>;
    async fn range(&self, span: &Span, limit: usize) -> Result<Rows, StoreError>;
    /// All of `edits` or none, and durable when it returns.
    async fn write(&self, edits: Arc<Edits>) -> Result<(), StoreError>;
    async fn close(&self) -> Result<(), StoreError>;

    async fn copy_to(&self, _path: PathBuf) -> Result<(), StoreError> {
        Err(StoreError::Refused("this store is in a database; back that up with pg_dump".into()))
    }
}

/// What a [`Store`] and a [`Transaction`] can both do.
#[async_trait]
pub trait Read: Sync {
    async fn bytes(&self, key: &str) -> Result<Option<Bytes>, StoreError>;

    async fn rows(&self, span: &Span, limit: usize) -> Result<Vec<(String, Bytes)>, StoreError>;

    async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, StoreError> {
        self.bytes(key).await?.map(|bytes| decode(key, &bytes)).transpose()
    }

    /// A row that another row points to.
    async fn expect<T: DeserializeOwned>(&self, key: &str) -> Result<T, StoreError> {
        self.get(key).await?.ok_or_else(|| StoreError::Damaged(format!("{key} is missing")))
    }

    /// The first `limit` rows of `span`, with their keys.
    async fn range<T: DeserializeOwned>(
        &self,
        span: &Span,
        limit: usize,
    ) -> Result<Vec<(String, T)>, StoreError> {
        let rows = self.rows(span, limit).await?.into_iter();
        rows.map(|(key, bytes)| decode(&key, &bytes).map(|value| (key, value))).collect()
    }

    async fn values<T: DeserializeOwned>(&self, span: &Span, limit: usize) -> Result<Vec<T>, StoreError> {
        self.rows(span, limit).await?.iter().map(|(key, bytes)| decode(key, bytes)).collect()
    }
}

// serde's own message may quote the row, which may hold a secret.
fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T, StoreError> {
    serde_json::from_slice(bytes).map_err(|_| StoreError::Damaged(format!("{key} cannot be read")))
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    backend: Box<dyn Backend>,
    turn: Arc<tokio::sync::Mutex<()>>,
    queue: Mutex<Queue>,
}

impl Store {
    /// The caller keeps other processes out.
    pub async fn open_file(path: &Path) -> Result<Self, StoreError> {
        let store = Self::over(Box::new(file::FileBackend::open(path)?)).await?;
        match store.get::<String>(MOVED_KEY).await? {
            Some(database) => {
                Err(StoreError::Refused(format!("the store was moved to {database}: set database_url")))
            }
            None => Ok(store),
        }
    }

    /// Refused while another server has it.
    pub async fn open_database(url: &DatabaseUrl) -> Result<Self, StoreError> {
        Self::over(Box::new(postgres::PostgresBackend::open(url).await?)).await
    }

    async fn over(backend: Box<dyn Backend>) -> Result<Self, StoreError> {
        let store = Self(Arc::new(Shared { backend, turn: Arc::default(), queue: Mutex::default() }));
        match store.get(FORMAT_KEY).await? {
            Some(FORMAT) => {}
            Some(other) => return Err(StoreError::Newer(other)),
            None => {
                let mut change = store.begin().await;
                change.put(FORMAT_KEY, &FORMAT);
                change.commit().await?;
            }
        }
        Ok(store)
    }

    /// Waits for its turn, so hold it for no longer than its reads take. Dropped, it changes nothing.
    pub async fn begin(&self) -> Transaction {
        Transaction::begin(self.clone()).await
    }

    /// Writes all that is durable at one moment to a new file.
    pub async fn copy_to(&self, path: PathBuf) -> Result<(), StoreError> {
        self.0.backend.copy_to(path).await
    }

    /// Waits for what is being written. Later calls fail.
    pub async fn close(&self) -> Result<(), StoreError> {
        self.begin().await.commit().await?;
        self.0.backend.close().await
    }
}

#[async_trait]
impl Read for Store {
    async fn bytes(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        self.0.backend.get(key).await
    }

    async fn rows(&self, span: &Span, limit: usize) -> Result<Rows, StoreError> {
        if span.is_empty() { Ok(Vec::new()) } else { self.0.backend.range(span, limit).await }
    }
}
