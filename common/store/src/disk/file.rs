//! The journal's file, kept by redb.

use std::fmt::Display;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use bytes::Bytes;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableError};

use super::probation::Probation;
use super::{Disk, Edit, Rows};
use crate::JournalError;

const CACHE_BYTES: usize = 16 << 20;

type Raw = &'static [u8];

pub struct FileDisk {
    database: Database,
    file: Probation,
}

fn io(error: impl Display) -> JournalError {
    JournalError::Io(error.to_string())
}

fn failure(error: impl Into<redb::Error>) -> JournalError {
    match error.into() {
        redb::Error::Corrupted(why) => JournalError::Damaged(why),
        other => io(other),
    }
}

impl FileDisk {
    /// Checks every page, and changes nothing until [`Self::accept`]. The caller keeps other processes out.
    pub fn open(path: &Path) -> Result<Self, JournalError> {
        if !path.try_exists().map_err(io)? {
            create(path)?;
        }
        let file = File::options().read(true).write(true).open(path).map_err(io)?;
        // redb would take an empty file for a new one.
        if file.metadata().map_err(io)?.len() == 0 {
            return Err(JournalError::Damaged("the file is empty".into()));
        }
        let file = Probation::new(file);
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        match catch_unwind(AssertUnwindSafe(|| builder.create_with_backend(file.clone()))) {
            Ok(Ok(database)) => Ok(Self { database, file }),
            Ok(Err(error)) => Err(JournalError::Damaged(error.to_string())),
            Err(_) => Err(JournalError::Damaged("its pages make no sense".into())),
        }
    }

    pub fn accept(&self) -> Result<(), JournalError> {
        self.file.end().map_err(io)
    }

    fn table(&self, name: &str) -> Result<Option<ReadOnlyTable<Raw, Raw>>, JournalError> {
        match self.database.begin_read().map_err(failure)?.open_table(TableDefinition::new(name)) {
            Ok(table) => Ok(Some(table)),
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }
}

/// Built under another name, so that a crash leaves either a whole journal or none.
fn create(path: &Path) -> Result<(), JournalError> {
    let draft = path.with_extension("new");
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft).map_err(io)?;
    Database::create(&draft).map_err(failure)?.close().map_err(failure)?;
    fs::rename(&draft, path).map_err(io)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(io)
}

impl Disk for FileDisk {
    fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        let Some(table) = self.table(table)? else { return Ok(None) };
        Ok(table.get(key).map_err(failure)?.map(|value| Bytes::copy_from_slice(value.value())))
    }

    fn page(&self, table: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError> {
        let Some(table) = self.table(table)? else { return Ok(Vec::new()) };
        let rows = table.range(from..).map_err(failure)?.take(limit);
        rows.map(|row| row.map(|(key, value)| (key.value().to_vec(), Bytes::copy_from_slice(value.value()))))
            .collect::<Result<_, _>>()
            .map_err(failure)
    }

    fn write(&self, edits: &[Edit]) -> Result<(), JournalError> {
        let transaction = self.database.begin_write().map_err(failure)?;
        for edits in edits.chunk_by(|one, next| one.table == next.table) {
            let definition = TableDefinition::<Raw, Raw>::new(&edits[0].table);
            let mut table = transaction.open_table(definition).map_err(failure)?;
            for Edit { key, value, .. } in edits {
                match value {
                    Some(value) => table.insert(&key[..], &value[..]).map_err(failure)?,
                    None => table.remove(&key[..]).map_err(failure)?,
                };
            }
        }
        transaction.commit().map_err(failure)
    }
}
