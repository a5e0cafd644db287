//! Durable key-value tables, whose rows can be written in the same commit as a run's step.

use std::sync::Arc;

use bytes::Bytes;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;

use crate::backend::{Change, Clock, Commit, Edit, Identity, META, Store};
use crate::codec::decode;
use crate::embedded::{EmbeddedStore, MemoryDisk};
use crate::error::JournalError;

#[derive(Clone)]
pub struct Records(pub(super) Arc<dyn Store>);

impl Records {
    /// They last only as long as a clone of it lives.
    pub fn in_memory() -> Self {
        let store = EmbeddedStore::load(
            Arc::new(MemoryDisk::default()),
            Clock::system(),
            Reloadable::new(Limits::default()),
        );
        Self(Arc::new(store.expect("an empty disk can be read").with_writer_thread()))
    }

    /// The journal's key. Records that belong to no journal have none.
    pub async fn server_key(&self) -> Result<Option<[u8; 32]>, JournalError> {
        let row = self.read(META, Identity::KEY).await?;
        row.map(|row| decode("its identity", &row).map(|identity: Identity| identity.server_key)).transpose()
    }

    pub async fn read(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        self.0.record(table, key).await
    }

    /// A whole table, in the order of its keys.
    pub async fn scan(&self, table: &str) -> Result<Vec<(Vec<u8>, Bytes)>, JournalError> {
        self.0.records(table, &[]).await
    }

    /// The rows whose keys begin with `prefix`.
    pub async fn scan_prefix(
        &self,
        table: &str,
        prefix: &[u8],
    ) -> Result<Vec<(Vec<u8>, Bytes)>, JournalError> {
        self.0.records(table, prefix).await
    }

    /// The edits are atomic, and ordered after those of all earlier calls.
    pub fn write(&self, edits: Vec<Edit>) -> Commit {
        self.0.submit(Change::of_edits(edits))
    }

    /// The same, together with an entry that belongs to no run, such as the fee for a transaction that failed.
    pub fn write_with_entry(&self, edits: Vec<Edit>, entry: Option<tollmesh_core::ledger::Entry>) -> Commit {
        self.0.submit(Change { entries: entry.into_iter().collect(), ..Change::of_edits(edits) })
    }

    /// Ends when all earlier writes are durable.
    pub fn flush(&self) -> Commit {
        self.0.flush()
    }
}
