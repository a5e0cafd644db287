//! Durable key-value tables beside the books, written in the same batches.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::time::Timestamp;

use super::{Commit, Journal};
use crate::JournalError;
use crate::disk::{self, Edit, MemoryDisk, Rows};

type Tables = BTreeMap<String, BTreeMap<Vec<u8>, Option<Bytes>>>;

/// Edits that readers must see although the disk may not have them yet.
#[derive(Default)]
pub(super) struct Staged {
    waiting: Tables,
    writing: Tables,
}

impl Staged {
    pub fn extend(&mut self, edits: impl IntoIterator<Item = Edit>) {
        for Edit { table, key, value } in edits {
            self.waiting.entry(table).or_default().insert(key, value);
        }
    }

    /// `Some(None)` for a row that is being deleted.
    pub fn get(&self, table: &str, key: &[u8]) -> Option<Option<Bytes>> {
        [&self.waiting, &self.writing].into_iter().find_map(|tables| tables.get(table)?.get(key)).cloned()
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn start_writing(&mut self) -> impl Iterator<Item = Edit> {
        self.writing = std::mem::take(&mut self.waiting);
        self.writing.iter().flat_map(|(table, rows)| {
            rows.iter().map(|(key, value)| Edit {
                table: table.clone(),
                key: key.clone(),
                value: value.clone(),
            })
        })
    }

    pub fn finish_writing(&mut self) {
        self.writing.clear();
    }
}

/// Table names that begin `journal.` are the journal's own.
#[derive(Clone)]
pub struct Records(pub(super) Journal);

impl Records {
    /// Kept only as long as a clone of it lives.
    pub fn in_memory() -> Self {
        let journal = Journal::load(
            Arc::new(MemoryDisk::default()),
            MoneyKind::Sandbox,
            &Limits::default(),
            Timestamp::now(),
        );
        let journal = journal.expect("an empty disk can be read");
        journal.start_writer();
        Self(journal)
    }

    pub fn read(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        let staged = self.0.books()?.staged.get(table, key);
        staged.map_or_else(|| self.0.0.disk.get(table, key), Ok)
    }

    /// A whole table, in key order.
    pub fn scan(&self, table: &str) -> Result<Rows, JournalError> {
        let mut staged = BTreeMap::new();
        let books = self.0.books()?;
        for tables in [&books.staged.writing, &books.staged.waiting] {
            staged.extend(tables.get(table).cloned().unwrap_or_default());
        }
        drop(books);
        let mut rows = BTreeMap::new();
        disk::walk(&*self.0.0.disk, table, |key, value| {
            rows.insert(key.to_vec(), Some(value.clone()));
            Ok(())
        })?;
        rows.append(&mut staged);
        Ok(rows.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
    }

    /// Runs `change` while no other coordinator can write, so that what it reads is still so when it writes.
    pub async fn update<T>(&self, change: impl FnOnce() -> T) -> Result<T, JournalError> {
        self.0.in_turn(None, change).await
    }

    /// Atomic, ordered after all earlier calls, and visible to reads at once.
    pub fn write(&self, edits: Vec<Edit>) -> Commit {
        self.0.books().map_or_else(Commit::failed, |mut books| {
            books.stage(edits);
            self.0.commit_of(&mut books)
        })
    }
}
