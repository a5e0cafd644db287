//! Where an embedded store's bytes go: ordered rows, which are changed together and durably.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use tollmesh_core::time::Timestamp;

use crate::error::JournalError;

/// A key, and its new value or `None` to delete it.
pub type Row = (Vec<u8>, Option<Bytes>);
/// It returns whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], Bytes) -> Result<bool, JournalError>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
    /// Ascending, and with every value left empty.
    KeysOnly,
}

pub trait ReadDisk: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, JournalError>;

    /// The range lies within one table.
    fn scan(&self, range: Range<Vec<u8>>, order: Order, visit: Visitor<'_>) -> Result<(), JournalError>;
}

pub trait Disk: ReadDisk {
    /// Writes all of the rows or none. They are durable when it returns.
    fn write(&self, rows: &[Row]) -> Result<(), JournalError>;

    /// All rows as they are at this moment.
    fn snapshot(&self) -> Result<Box<dyn ReadDisk>, JournalError>;

    /// Called after a failure, before the write is tried again.
    fn reopen(&self) -> Result<(), JournalError> {
        Ok(())
    }

    /// Lets it drop the rows that have expired by then.
    fn expire_before(&self, _: Timestamp) {}

    /// Whether a long read should be made on a thread of its own.
    fn blocks(&self) -> bool {
        false
    }
}

/// The disk of simulations, and of records that need not last.
#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<Vec<u8>, Bytes>>);

impl Clone for MemoryDisk {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

impl ReadDisk for MemoryDisk {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        Ok(self.0.lock().get(key).cloned())
    }

    fn scan(&self, range: Range<Vec<u8>>, order: Order, visit: Visitor<'_>) -> Result<(), JournalError> {
        if range.is_empty() {
            return Ok(());
        }
        let mut rows: Vec<_> =
            self.0.lock().range(range).map(|(key, value)| (key.clone(), value.clone())).collect();
        if order == Order::Descending {
            rows.reverse();
        }
        for (key, value) in rows {
            if !visit(&key, value)? {
                break;
            }
        }
        Ok(())
    }
}

impl Disk for MemoryDisk {
    fn write(&self, rows: &[Row]) -> Result<(), JournalError> {
        let mut all = self.0.lock();
        for (key, value) in rows.iter().cloned() {
            match value {
                Some(value) => all.insert(key, value),
                None => all.remove(&key),
            };
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Box<dyn ReadDisk>, JournalError> {
        Ok(Box::new(self.clone()))
    }
}
