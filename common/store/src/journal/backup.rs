//! A copy of a running journal in one file, and a new journal from such a copy.

use std::collections::BTreeMap;
use std::path::Path;

use tollmesh_core::payment::{Asset, MoneyKind};

use super::identity::Identity;
use super::table::META;
use super::{Audit, Journal, log, payout_hold};
use crate::JournalError;
use crate::disk::{Disk, Edit, FileDisk};

/// Only a backup has this row. A plain copy of a journal's file lacks its newest batches.
const MARK: &[u8] = b"backup";
/// Runs that came after the backup have used numbers that upstreams may remember. So have those of
/// an earlier restore of the same file, which is why the count is random.
const NUMBERS_SKIPPED: std::ops::Range<u64> = 1 << 36..1 << 46;

impl Journal {
    /// Has all that was durable when it was called, and is replaced if it exists. Blocks.
    pub fn back_up(&self, path: &Path) -> Result<(), JournalError> {
        self.0.disk.copy_to(path, &[Edit::put(META, MARK, "")])
    }
}

/// Makes the journal at `path`, where there is none, with its payouts held, and returns its books.
/// The caller keeps other processes out.
pub fn restore(backup: &Path, path: &Path, kind: MoneyKind) -> Result<BTreeMap<Asset, Audit>, JournalError> {
    FileDisk::adopt(backup, path, |disk| {
        if disk.get(META, MARK)?.is_none() {
            return Err(JournalError::Refused("it was not made by `backup`".into()));
        }
        Identity::read(disk, kind)?;
        let mut books = log::replay(disk, None)?;
        let audit = books.audit();
        if !audit.values().all(Audit::is_balanced) {
            return Err(JournalError::Damaged("its books do not balance".into()));
        }
        books.last_id.0 += rand::random_range(NUMBERS_SKIPPED);
        disk.write(&[books.take_batch_row(), Edit::delete(META, MARK), payout_hold::hold()])?;
        Ok(audit)
    })
}
