//! An embedded store's place in a data folder, and how one gets there whole or not at all.
//!
//! A new store is built and audited as `journal.new`. Then `journal.redb`, which is release 1's file, is replaced by
//! a marker that release 1 refuses, and only then does the draft become `journal`. So at no moment could two
//! programs each spend the same money, and a crash at any step leaves one store that opens.
//!
//! Everything here blocks, and the caller keeps other processes out of the folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use tollmesh_core::ledger::AssetAudit;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_core::reloadable::Reloadable;

use super::disk::{Disk, ReadDisk};
use super::engine::{FjallDisk, copy_files};
use super::rows::{record_key, record_row, record_value};
use super::state::State;
use super::store::EmbeddedStore;
use super::transfer;
use crate::backend::{Clock, Identity, META, MOVED, Source, require_balanced};
use crate::backend::{Rates, moved_error};
use crate::error::JournalError;
use crate::format1;

pub(crate) const STORE: &str = "journal";
const DRAFT: &str = "journal.new";
const TRIAL: &str = "journal.trial";

pub(crate) type Audits = BTreeMap<Asset, AssetAudit>;

fn remove(folder: &Path) -> std::io::Result<()> {
    if folder.try_exists()? { fs::remove_dir_all(folder) } else { Ok(()) }
}

/// Whether the folder has a journal, of any format and in any state.
pub(crate) fn has_journal(data_dir: &Path) -> bool {
    data_dir.join(STORE).exists() || data_dir.join(format1::FILE).exists()
}

/// Builds a store from `source` in the folder `draft`, and audits it.
fn build(draft: &Path, source: Source<'_>) -> Result<Audits, JournalError> {
    remove(draft)?;
    let building = || {
        let disk = Arc::new(FjallDisk::create(draft)?);
        transfer::import(disk.clone(), source)?;
        require_balanced(&transfer::audit(&*disk)?)
    };
    building().inspect_err(|_| drop(remove(draft)))
}

/// Makes the folder's store from `source`, in place of any journal of format 1.
pub(crate) fn create(data_dir: &Path, source: Source<'_>) -> Result<Audits, JournalError> {
    let audits = build(&data_dir.join(DRAFT), source)?;
    File::open(data_dir)?.sync_all()?;
    format1::replace_by_marker(data_dir)?;
    publish(data_dir).map(|()| audits)
}

fn publish(data_dir: &Path) -> Result<(), JournalError> {
    format1::clear_tail(data_dir)?;
    fs::rename(data_dir.join(DRAFT), data_dir.join(STORE))?;
    Ok(File::open(data_dir)?.sync_all()?)
}

/// Creates, migrates or finishes the folder's store, as it needs, and opens it.
fn open_disk(data_dir: &Path, kind: MoneyKind, rates: &Rates) -> Result<FjallDisk, JournalError> {
    let store = data_dir.join(STORE);
    match (format1::open(data_dir)?, store.exists()) {
        (format1::Found::Journal(_), true) => {
            return Err(JournalError::Refused(format!(
                "there is a journal of each format, {STORE} and {}; move away the one that is out of date",
                format1::FILE
            )));
        }
        (format1::Found::Journal(old), false) => {
            tracing::info!("migrating the journal to format 2");
            create(data_dir, Box::new(|take| format1::convert(&*old, kind, rates, take)))?;
        }
        (format1::Found::Nothing, false) => drop(create(data_dir, Box::new(|_| Ok(())))?),
        (format1::Found::Marker, false) if data_dir.join(DRAFT).exists() => publish(data_dir)?,
        (format1::Found::Marker, false) => {
            return Err(JournalError::Damaged(format!(
                "the folder {STORE} is missing, but {} is not",
                format1::FILE
            )));
        }
        (found, true) => {
            try_on_copy(data_dir, &data_dir.join(TRIAL), kind)?;
            if matches!(found, format1::Found::Nothing) {
                format1::replace_by_marker(data_dir)?;
            }
        }
    }
    FjallDisk::open(&store)
}

fn try_on_copy(data_dir: &Path, copy: &Path, kind: MoneyKind) -> Result<(), JournalError> {
    remove(copy)?;
    let trying = || {
        copy_files(&data_dir.join(STORE), copy)?;
        let disk = Arc::new(FjallDisk::open(copy)?);
        disk.check_blocks()?;
        disk.get(&record_key(META, Identity::KEY))?
            .map(|row| Identity::read(&record_value(row), kind))
            .transpose()?;
        State::load(disk).map(drop)
    };
    trying().and(remove(copy).map_err(Into::into))
}

pub(crate) fn open(
    data_dir: &Path,
    kind: MoneyKind,
    rates: &Rates,
    limits: Reloadable<Limits>,
) -> Result<EmbeddedStore, JournalError> {
    let disk = open_disk(data_dir, kind, rates)?;
    if disk.get(&record_key(META, MOVED))?.is_some() {
        return Err(moved_error());
    }
    Ok(EmbeddedStore::load(Arc::new(disk), Clock::system(), limits)?.with_writer_thread())
}

/// Finds what [`open`] would refuse, and tries any migration, without changing the folder's journal.
/// Returns whether it has to be migrated.
pub(crate) fn check(data_dir: &Path, kind: MoneyKind, rates: &Rates) -> Result<bool, JournalError> {
    let copy = data_dir.join(TRIAL);
    match format1::open(data_dir)? {
        format1::Found::Journal(old) => {
            build(&copy, Box::new(|take| format1::convert(&*old, kind, rates, take)))?;
            Ok(remove(&copy).map(|()| true)?)
        }
        _ if data_dir.join(STORE).exists() => try_on_copy(data_dir, &copy, kind).map(|()| false),
        _ => Ok(false),
    }
}

/// A store that is opened only to be moved to a database.
pub(crate) struct Moving(FjallDisk);

impl Moving {
    pub fn open(data_dir: &Path, kind: MoneyKind, rates: &Rates) -> Result<Self, JournalError> {
        open_disk(data_dir, kind, rates).map(Self)
    }

    pub fn record(&self, key: &[u8]) -> Result<Option<bytes::Bytes>, JournalError> {
        Ok(self.0.get(&record_key(META, key))?.map(record_value))
    }

    pub fn audit(&self) -> Result<Audits, JournalError> {
        require_balanced(&transfer::audit(&self.0)?)
    }

    pub fn source(&self) -> Result<Source<'static>, JournalError> {
        let snapshot = self.0.snapshot()?;
        Ok(Box::new(move |take| transfer::export(&*snapshot, take)))
    }

    /// From now on it opens only to finish the move to this database.
    pub fn mark_moved(&self, database: &str) -> Result<(), JournalError> {
        self.0.write(&[(
            record_key(META, MOVED),
            Some(record_row(tollmesh_core::time::Timestamp::MAX, database.as_bytes())),
        )])
    }
}
