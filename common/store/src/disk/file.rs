//! The journal's file, kept by redb.

use std::fmt::Display;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableError, TableHandle,
};

use super::probation::Probation;
use super::tail::Tail;
use super::{Disk, Edit, LOG, Rows};
use crate::{JournalError, decode, encode};

/// Small, since the live books are in memory already and the system caches the file.
const CACHE_BYTES: usize = 2 << 20;
const COPIED_BYTES_AT_ONCE: usize = 8 << 20;
const EPOCH: (&str, &[u8]) = ("journal.tail", b"epoch");

type Raw = &'static [u8];

pub struct FileDisk {
    database: Database,
    file: Probation,
    tail: Mutex<Tail>,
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
        let database = catch_unwind(AssertUnwindSafe(|| builder.create_with_backend(file.clone())))
            .map_err(|_| JournalError::Damaged("its pages make no sense".into()))?
            .map_err(|error| JournalError::Damaged(error.to_string()))?;
        // Random, so that no caller can put bytes in a row that pass for a record.
        let first = rand::random::<u64>() >> 1;
        let epoch =
            get(&database, EPOCH.0, EPOCH.1)?.map_or(Ok(first), |epoch| decode("its epoch", &epoch))?;
        let mut tail = Tail::open(&path.with_extension("tail"), epoch)?;
        // Even from an empty tail, so that no part of a torn record can join the records written next.
        empty_tail(&database, &mut tail, &[])?;
        Ok(Self { database, file, tail: Mutex::new(tail) })
    }

    pub fn accept(&self) -> Result<(), JournalError> {
        self.file.end().map_err(io)
    }

    /// Makes the disk at `path` from what [`Disk::copy_to`] wrote, unless `prepare` refuses it.
    pub(crate) fn adopt<T>(
        copy: &Path,
        path: &Path,
        prepare: impl FnOnce(&Self) -> Result<T, JournalError>,
    ) -> Result<T, JournalError> {
        let draft = path.with_file_name("restoring.redb");
        let tail = draft.with_extension("tail");
        let adopting = || {
            let mut file = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&draft)
                .map_err(io)?;
            std::io::copy(&mut File::open(copy).map_err(io)?, &mut file)
                .and(Tail::create(&tail))
                .map_err(io)?;
            let disk = Self::open(&draft)?;
            let prepared = prepare(&disk)?;
            disk.accept().and(disk.finish())?;
            drop(disk);
            file.sync_all().map_err(io)?;
            fs::rename(&tail, path.with_extension("tail")).map_err(io)?;
            publish(&draft, path).map(|()| prepared)
        };
        adopting().inspect_err(|_| drop([&draft, &tail].map(fs::remove_file)))
    }

    /// All but its own.
    pub(crate) fn tables(&self) -> Result<Vec<String>, JournalError> {
        let tables = self
            .database
            .begin_read()
            .map_err(failure)?
            .list_tables()
            .map_err(failure)?
            .map(|table| table.name().to_owned())
            .collect::<Vec<_>>();
        Ok(tables.into_iter().filter(|name| name != EPOCH.0).collect())
    }
}

fn table(database: &Database, name: &str) -> Result<Option<ReadOnlyTable<Raw, Raw>>, JournalError> {
    match database.begin_read().map_err(failure)?.open_table(TableDefinition::new(name)) {
        Ok(table) => Ok(Some(table)),
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        Err(error) => Err(failure(error)),
    }
}

fn get(database: &Database, name: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
    let Some(table) = table(database, name)? else { return Ok(None) };
    Ok(table.get(key).map_err(failure)?.map(|value| Bytes::copy_from_slice(value.value())))
}

fn commit(database: &Database, edits: &[Edit]) -> Result<(), JournalError> {
    let transaction = database.begin_write().map_err(failure)?;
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

/// Commits what the tail holds, and then `more`.
fn empty_tail(database: &Database, tail: &mut Tail, more: &[Edit]) -> Result<(), JournalError> {
    tail.edits.extend_from_slice(more);
    tail.edits.push(Edit::put(EPOCH.0, EPOCH.1, encode(&(tail.epoch + 1))));
    commit(database, &tail.edits)?;
    tail.start_next_epoch();
    Ok(())
}

/// Built under another name, so that a crash leaves either a whole journal or none.
fn create(path: &Path) -> Result<(), JournalError> {
    let tail = path.with_extension("tail");
    if Tail::is_used(&tail) {
        return Err(JournalError::Damaged(format!("it is missing, but {} is not", tail.display())));
    }
    Tail::create(&tail).map_err(io)?;
    let draft = path.with_extension("new");
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft).map_err(io)?;
    Database::create(&draft).map_err(failure)?.close().map_err(failure)?;
    publish(&draft, path)
}

fn publish(draft: &Path, path: &Path) -> Result<(), JournalError> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let folder = File::open(folder).map_err(io)?;
    // First so that the tail's name is durable before the journal's.
    folder.sync_all().and_then(|()| fs::rename(draft, path)).and_then(|()| folder.sync_all()).map_err(io)
}

impl Disk for FileDisk {
    fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        get(&self.database, table, key)
    }

    fn page(&self, name: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError> {
        let Some(table) = table(&self.database, name)? else { return Ok(Vec::new()) };
        let rows = table.range(from..).map_err(failure)?.take(limit);
        rows.map(|row| row.map(|(key, value)| (key.value().to_vec(), Bytes::copy_from_slice(value.value()))))
            .collect::<Result<_, _>>()
            .map_err(failure)
    }

    fn write(&self, edits: &[Edit]) -> Result<(), JournalError> {
        let mut tail = self.tail.lock();
        if edits.iter().all(|edit| edit.table == LOG) && tail.append(edits).map_err(io)? {
            Ok(())
        } else if tail.edits.is_empty() {
            commit(&self.database, edits)
        } else {
            empty_tail(&self.database, &mut tail, edits)
        }
    }

    fn copy_to(&self, path: &Path, more: &[Edit]) -> Result<(), JournalError> {
        let tail = self.tail.lock();
        let (moment, newest) = (self.database.begin_read().map_err(failure)?, tail.edits.clone());
        drop(tail);
        File::options().write(true).create(true).truncate(true).mode(0o600).open(path).map_err(io)?;
        let copy = Database::builder().set_cache_size(COPIED_BYTES_AT_ONCE).create(path).map_err(failure)?;
        let (mut edits, mut bytes) = (Vec::new(), 0);
        for handle in moment.list_tables().map_err(failure)?.filter(|table| table.name() != EPOCH.0) {
            let table =
                moment.open_table(TableDefinition::<Raw, Raw>::new(handle.name())).map_err(failure)?;
            for row in table.iter().map_err(failure)? {
                let (key, value) = row.map_err(failure)?;
                edits.push(Edit::put(handle.name(), key.value(), Bytes::copy_from_slice(value.value())));
                bytes += key.value().len() + value.value().len();
                if bytes >= COPIED_BYTES_AT_ONCE {
                    commit(&copy, &std::mem::take(&mut edits))?;
                    bytes = 0;
                }
            }
        }
        commit(&copy, &[&edits, &newest, more].concat())?;
        copy.close().map_err(failure)
    }

    // Damage to the tail's last record looks like a torn write, so a journal at rest keeps nothing there.
    fn finish(&self) -> Result<(), JournalError> {
        empty_tail(&self.database, &mut self.tail.lock(), &[])
    }
}
