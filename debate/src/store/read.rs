//! Typed reads of rows, which work the same inside and outside a transaction.

use async_trait::async_trait;
use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::error::StoreError;
use super::key_range::KeyRange;

/// Implemented by both the store and its transactions.
#[async_trait]
pub trait ReadRows: Sync {
    async fn bytes(&self, key: &str) -> Result<Option<Bytes>, StoreError>;

    async fn rows(&self, range: &KeyRange, limit: usize) -> Result<Vec<(String, Bytes)>, StoreError>;

    async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, StoreError> {
        self.bytes(key).await?.map(|bytes| decode(key, &bytes)).transpose()
    }

    /// Reads a row that another row refers to. If it is missing, the store is damaged.
    async fn get_required<T: DeserializeOwned>(&self, key: &str) -> Result<T, StoreError> {
        self.get(key).await?.ok_or_else(|| StoreError::Damaged(format!("{key} is missing")))
    }

    /// Returns the first `limit` rows of `range`, with their keys.
    async fn range<T: DeserializeOwned>(
        &self,
        range: &KeyRange,
        limit: usize,
    ) -> Result<Vec<(String, T)>, StoreError> {
        let rows = self.rows(range, limit).await?.into_iter();
        rows.map(|(key, bytes)| decode(&key, &bytes).map(|value| (key, value))).collect()
    }

    /// Returns the first `limit` rows of `range`, without their keys.
    async fn values<T: DeserializeOwned>(
        &self,
        range: &KeyRange,
        limit: usize,
    ) -> Result<Vec<T>, StoreError> {
        self.rows(range, limit).await?.iter().map(|(key, bytes)| decode(key, bytes)).collect()
    }
}

// serde's own error is dropped, because it may quote the row, and a row may hold a secret.
fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T, StoreError> {
    serde_json::from_slice(bytes).map_err(|_| StoreError::Damaged(format!("{key} cannot be read")))
}
