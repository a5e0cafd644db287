//! Release 1's files: `journal.redb` and `journal.tail`, or a backup, which is a redb file alone.

use std::fs::{self, File};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use bytes::Bytes;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError, TableHandle};
use tollmesh_core::digest::Hasher;

use super::copy_on_write::CopyOnWrite;
use super::tables::{Rows, Tables};
use crate::backend::{FORMAT, META};
use crate::codec::{decode, encode};
use crate::error::JournalError;

pub(crate) const FILE: &str = "journal.redb";
/// It is also the name of the table that holds the tail's epoch.
const TAIL: &str = "journal.tail";
/// Each record of the tail starts on a block. It has a checksum, its epoch, its payload's length, and the payload.
const BLOCK: usize = 4096;
const TAIL_BYTES: usize = 256 * BLOCK;
const RECORD_HEAD: usize = 32 + 8 + 4;

type Raw = &'static [u8];
/// A table, a key, and its value or `None` to delete it.
type TailEdit = (String, Vec<u8>, Option<Bytes>);

/// What a data folder has under the name of release 1's journal.
pub(crate) enum Found {
    Nothing,
    Journal(Box<dyn Tables>),
    /// See [`replace_by_marker`].
    Marker,
}

struct RedbFile(Database);

fn failure(error: impl Into<redb::Error>) -> JournalError {
    match error.into() {
        redb::Error::Corrupted(why) => JournalError::Damaged(why),
        other => JournalError::io(other),
    }
}

impl RedbFile {
    /// Checks every page, and never changes the file.
    fn open(path: &Path) -> Result<Self, JournalError> {
        let (file, name) = (File::open(path)?, path.file_name().unwrap_or_default().display());
        let damaged = |why: &dyn std::fmt::Display| JournalError::Damaged(format!("{name}: {why}"));
        // redb would take an empty file for a new one.
        if file.metadata()?.len() == 0 {
            return Err(damaged(&"the file is empty"));
        }
        let mut builder = Database::builder();
        builder.set_cache_size(8 << 20).set_check_integrity_on_open(true);
        let opened = catch_unwind(AssertUnwindSafe(|| builder.create_with_backend(CopyOnWrite::new(file))));
        opened.map_err(|_| damaged(&"its pages make no sense"))?.map(Self).map_err(|error| damaged(&error))
    }

    fn apply(&self, edits: &[TailEdit]) -> Result<(), JournalError> {
        let transaction = self.0.begin_write().map_err(failure)?;
        for (table, key, value) in edits {
            let mut table =
                transaction.open_table(TableDefinition::<Raw, Raw>::new(table)).map_err(failure)?;
            match value {
                Some(value) => table.insert(&key[..], &value[..]).map_err(failure)?,
                None => table.remove(&key[..]).map_err(failure)?,
            };
        }
        transaction.commit().map_err(failure)
    }
}

impl Tables for RedbFile {
    fn names(&self) -> Result<Vec<String>, JournalError> {
        Ok(self
            .0
            .begin_read()
            .map_err(failure)?
            .list_tables()
            .map_err(failure)?
            .map(|table| table.name().to_owned())
            .collect())
    }

    fn page(&self, name: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError> {
        let table =
            match self.0.begin_read().map_err(failure)?.open_table(TableDefinition::<Raw, Raw>::new(name)) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table.map_err(failure)?,
            };
        let rows = table.range(from..).map_err(failure)?.take(limit);
        rows.map(|row| row.map(|(key, value)| (key.value().to_vec(), Bytes::copy_from_slice(value.value()))))
            .collect::<Result<_, _>>()
            .map_err(failure)
    }
}

pub(crate) fn open(data_dir: &Path) -> Result<Found, JournalError> {
    let (path, tail) = (data_dir.join(FILE), data_dir.join(TAIL));
    if !path.try_exists()? {
        return match fs::read(tail).is_ok_and(|bytes| bytes.iter().any(|byte| *byte != 0)) {
            true => Err(JournalError::Damaged(format!("{FILE} is missing, but {TAIL} is not"))),
            false => Ok(Found::Nothing),
        };
    }
    let file = RedbFile::open(&path)?;
    match file.get(META, b"format")?.map(|row| decode::<u32>("its format version", &row)).transpose()? {
        Some(FORMAT) => return Ok(Found::Marker),
        Some(newer @ 3..) => {
            return Err(JournalError::Refused(format!(
                "the journal has format {newer}, and this program reads up to {FORMAT}: use a newer Tollmesh"
            )));
        }
        _ => {}
    }
    if let Some(epoch) = file.get(TAIL, b"epoch")? {
        file.apply(&read_tail(&tail, decode("its epoch", &epoch)?)?)?;
    }
    Ok(Found::Journal(Box::new(file)))
}

pub(crate) fn open_backup(path: &Path) -> Result<Box<dyn Tables>, JournalError> {
    let file = RedbFile::open(path)?;
    // A plain copy of a journal's file has no such row, and lacks its newest batches.
    match file.get(META, b"backup")? {
        Some(_) => Ok(Box::new(file)),
        None => Err(JournalError::Refused("it was not made by `backup`".into())),
    }
}

/// The epoch and the payload of the whole record at `at`, if there is one.
fn record_at(tail: &[u8], at: usize) -> Option<(u64, &[u8])> {
    let (checksum, rest) = tail.get(at..)?.split_first_chunk::<32>()?;
    let (epoch, after) = rest.split_first_chunk()?;
    let length = u32::from_le_bytes(*after.first_chunk()?) as usize;
    let rest = rest.get(..RECORD_HEAD - 32 + length)?;
    let is_whole = length > 0 && Hasher::new("tail").count(at).part(rest).finish().0 == *checksum;
    is_whole.then(|| (u64::from_le_bytes(*epoch), &rest[RECORD_HEAD - 32..]))
}

/// The edits that the tail has and redb does not. They are its records of `epoch`.
fn read_tail(path: &Path, epoch: u64) -> Result<Vec<TailEdit>, JournalError> {
    let damaged = |why: &dyn std::fmt::Display| JournalError::Damaged(format!("{TAIL}: {why}"));
    let tail = fs::read(path).map_err(|error| damaged(&error))?;
    if tail.len() != TAIL_BYTES {
        return Err(damaged(&"it has the wrong size"));
    }
    let (mut edits, mut end) = (Vec::new(), 0);
    while let Some((_, payload)) = record_at(&tail, end).filter(|(found, _)| *found == epoch) {
        edits.extend(decode::<Vec<TailEdit>>("a batch", payload)?);
        end += (RECORD_HEAD + payload.len()).next_multiple_of(BLOCK);
    }
    // A crash can tear only the last record.
    let mut later = (end..TAIL_BYTES).step_by(BLOCK).filter_map(|at| record_at(&tail, at));
    if later.any(|(found, _)| found == epoch || found == epoch + 1) {
        return Err(damaged(&"it has batches that follow a lost one"));
    }
    Ok(edits)
}

/// Puts a file in the place of release 1's journal that says only which format the folder has. Release 1 then
/// refuses the folder. Without it, release 1 would start an empty journal beside the real one.
pub(crate) fn replace_by_marker(data_dir: &Path) -> Result<(), JournalError> {
    let draft = data_dir.join("journal.marker");
    File::create(&draft)?;
    let marker = RedbFile(Database::create(&draft).map_err(failure)?);
    marker.apply(&[(META.to_owned(), b"format".to_vec(), Some(encode(&FORMAT).into()))])?;
    marker.0.close().map_err(failure)?;
    fs::rename(draft, data_dir.join(FILE))?;
    Ok(File::open(data_dir)?.sync_all()?)
}

/// Release 1 reads the tail before it looks at the format, and would call a missing one damage.
pub(crate) fn clear_tail(data_dir: &Path) -> Result<(), JournalError> {
    Ok(File::create(data_dir.join(TAIL))?.set_len(TAIL_BYTES as u64)?)
}
