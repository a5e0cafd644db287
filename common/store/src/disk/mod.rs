//! Where the journal's bytes go: ordered tables, changed together and durably.

mod file;
mod probation;
mod tail;

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::file::FileDisk;
use crate::JournalError;

/// The one table that is read only when a disk is opened, which lets a disk write it more cheaply.
pub(crate) const LOG: &str = "journal.log";

pub type Rows = Vec<(Vec<u8>, Bytes)>;

pub trait Disk: Send + Sync {
    fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError>;

    /// Up to `limit` rows in key order, starting at `from`.
    fn page(&self, table: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError>;

    /// All of `edits` or none, and on the disk when it returns.
    fn write(&self, edits: &[Edit]) -> Result<(), JournalError>;

    /// Writes all that it has at one moment, and then `more`, to a new file.
    fn copy_to(&self, _path: &Path, _more: &[Edit]) -> Result<(), JournalError> {
        Err(JournalError::Refused("this journal is in a database; back that up with pg_dump".into()))
    }

    /// Called after the last write of a clean stop.
    fn finish(&self) -> Result<(), JournalError> {
        Ok(())
    }
}

/// Visits a table in key order, holding one page of it at a time.
pub(crate) fn walk(
    disk: &dyn Disk,
    table: &str,
    mut visit: impl FnMut(&[u8], &Bytes) -> Result<(), JournalError>,
) -> Result<(), JournalError> {
    let mut from = Vec::new();
    loop {
        let page = disk.page(table, &from, 128)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        page.iter().try_for_each(|(key, value)| visit(key, value))?;
        from = [last, &[0][..]].concat();
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Edit {
    pub(crate) table: String,
    pub(crate) key: Vec<u8>,
    pub(crate) value: Option<Bytes>,
}

impl Edit {
    pub fn put(table: &str, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        Self { table: table.to_owned(), key: key.as_ref().to_vec(), value: Some(value.into()) }
    }

    pub fn delete(table: &str, key: impl AsRef<[u8]>) -> Self {
        Self { table: table.to_owned(), key: key.as_ref().to_vec(), value: None }
    }
}

/// A shared journal's copy of its records, and the disk of simulations and tests.
#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<String, BTreeMap<Vec<u8>, Bytes>>>);

impl MemoryDisk {
    pub(crate) fn drop_log(&self) {
        self.0.lock().remove(LOG);
    }

    pub(crate) fn replace(&self, other: Self) {
        *self.0.lock() = other.0.into_inner();
    }
}

impl Disk for MemoryDisk {
    fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        Ok(self.0.lock().get(table).and_then(|rows| rows.get(key)).cloned())
    }

    fn page(&self, table: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError> {
        let tables = self.0.lock();
        let rows = tables.get(table).into_iter().flat_map(|rows| rows.range(from.to_vec()..));
        Ok(rows.take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    fn write(&self, edits: &[Edit]) -> Result<(), JournalError> {
        let mut tables = self.0.lock();
        for Edit { table, key, value } in edits.iter().cloned() {
            let rows = tables.entry(table).or_default();
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(())
    }
}
