//! The log's newest batches, in a small file of fixed size beside the journal.
//!
//! A redb commit rewrites several scattered pages. A batch that only appends to the log is made just as
//! durable here, by one write over blocks that already exist. When the file is full, or a batch touches
//! another table, all that it holds goes into redb in one commit, with a new epoch that disowns it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use tollmesh_core::digest::{Digest, Hasher};

use super::Edit;
use crate::{JournalError, decode, encode};

/// Each record starts on a block, so a torn write cannot harm the one before.
const BLOCK: usize = 4096;
const SIZE: usize = 256 * BLOCK;
/// A record is a checksum, its epoch, its payload's length, and the payload.
const HEAD: usize = 32 + 8 + 4;

pub(super) struct Tail {
    file: File,
    pub epoch: u64,
    end: usize,
    /// What the file holds and redb does not.
    pub edits: Vec<Edit>,
}

fn checksum(at: usize, rest: &[u8]) -> Digest {
    Hasher::new("tail").count(at).part(rest).finish()
}

/// The epoch and payload of the whole record at `at`, if there is one.
fn record_at(bytes: &[u8], at: usize) -> Option<(u64, &[u8])> {
    let (sum, rest) = bytes.get(at..)?.split_first_chunk::<32>()?;
    let (epoch, after) = rest.split_first_chunk()?;
    let length = u32::from_le_bytes(*after.first_chunk()?) as usize;
    let rest = rest.get(..HEAD - 32 + length)?;
    (length > 0 && checksum(at, rest).0 == *sum).then(|| (u64::from_le_bytes(*epoch), &rest[HEAD - 32..]))
}

impl Tail {
    pub fn create(path: &Path) -> io::Result<()> {
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        // Block by block: one large write may be cached as one large page, which each sync would then walk.
        (0..SIZE / BLOCK).try_for_each(|_| file.write_all(&[0; BLOCK]))?;
        file.sync_all()
    }

    /// Whether the file at `path` has ever been written to.
    pub fn is_used(path: &Path) -> bool {
        std::fs::read(path).is_ok_and(|bytes| bytes.iter().any(|&byte| byte != 0))
    }

    /// Reads the records of `epoch`, which is the one that redb has.
    pub fn open(path: &Path, epoch: u64) -> Result<Self, JournalError> {
        let damaged =
            |why: &dyn std::fmt::Display| JournalError::Damaged(format!("{}: {why}", path.display()));
        let mut file = File::options().read(true).write(true).open(path).map_err(|error| damaged(&error))?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(|error| damaged(&error))?;
        if bytes.len() != SIZE {
            return Err(damaged(&"it has the wrong size"));
        }
        let mut tail = Self { file, epoch, end: 0, edits: Vec::new() };
        while let Some((_, payload)) = record_at(&bytes, tail.end).filter(|(found, _)| *found == epoch) {
            tail.edits.extend(decode::<Vec<Edit>>("a batch", payload)?);
            tail.end += (HEAD + payload.len()).next_multiple_of(BLOCK);
        }
        // A crash can tear only the last record.
        let mut later = (tail.end..SIZE).step_by(BLOCK).filter_map(|at| record_at(&bytes, at));
        if later.any(|(found, _)| found == epoch || found == epoch + 1) {
            return Err(damaged(&"it has batches that follow a lost one"));
        }
        Ok(tail)
    }

    /// Durable when it returns true. False if there is no room.
    pub fn append(&mut self, edits: &[Edit]) -> io::Result<bool> {
        let payload = encode(&edits);
        let size = (HEAD + payload.len()).next_multiple_of(BLOCK);
        if self.end + size > SIZE {
            return Ok(false);
        }
        let mut record = Vec::with_capacity(size);
        for part in [&[0; 32][..], &self.epoch.to_le_bytes(), &(payload.len() as u32).to_le_bytes(), &payload]
        {
            record.extend_from_slice(part);
        }
        let sum = checksum(self.end, &record[32..]);
        record[..32].copy_from_slice(&sum.0);
        record.resize(size, 0);
        self.file.write_all_at(&record, self.end as u64)?;
        self.file.sync_data()?;
        self.end += size;
        self.edits.extend_from_slice(edits);
        Ok(true)
    }

    /// Call once redb durably has the edits and the next epoch.
    pub fn start_next_epoch(&mut self) {
        (self.epoch, self.end) = (self.epoch + 1, 0);
        self.edits.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use super::super::{Disk, FileDisk, LOG};
    use super::*;

    fn open(folder: &Path) -> Result<FileDisk, JournalError> {
        FileDisk::open(&folder.join("journal.redb")).inspect(|disk| disk.accept().unwrap())
    }

    fn append(disk: &FileDisk, number: u64) {
        disk.write(&[Edit::put(LOG, number.to_be_bytes(), vec![number as u8; 5000])]).unwrap();
    }

    /// The files as a power cut would leave them now.
    fn snapshot(folder: &Path) -> (tempfile::TempDir, PathBuf) {
        let copy = tempfile::tempdir().unwrap();
        for name in ["journal.redb", "journal.tail"] {
            std::fs::copy(folder.join(name), copy.path().join(name)).unwrap();
        }
        let tail = copy.path().join("journal.tail");
        (copy, tail)
    }

    fn batches(folder: &Path) -> Result<usize, JournalError> {
        Ok(open(folder)?.page(LOG, &[], 1000)?.len())
    }

    #[test]
    fn every_batch_survives_wherever_it_is_when_the_power_goes() {
        let folder = tempfile::tempdir().unwrap();
        let disk = open(folder.path()).unwrap();
        for number in 0..140 {
            append(&disk, number);
            if number == 3 {
                disk.write(&[Edit::put("other", "key", "value")]).unwrap();
            }
            if matches!(number, 0 | 3 | 4 | 131..=133) {
                assert_eq!(batches(snapshot(folder.path()).0.path()), Ok(number as usize + 1));
            }
        }
    }

    #[test]
    fn a_torn_last_record_is_dropped_and_any_other_loss_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let disk = open(folder.path()).unwrap();
        (0..3).for_each(|number| append(&disk, number));
        let with_flipped = |at: usize| {
            let (copy, tail) = snapshot(folder.path());
            let mut bytes = std::fs::read(&tail).unwrap();
            bytes[at] ^= 1;
            std::fs::write(&tail, bytes).unwrap();
            batches(copy.path())
        };
        assert_eq!(with_flipped(5 * BLOCK), Ok(2));
        assert!(matches!(with_flipped(3 * BLOCK), Err(JournalError::Damaged(_))));
        disk.finish().unwrap();
        assert_eq!(with_flipped(5 * BLOCK), Ok(3));
        for lost in ["journal.tail", "journal.redb"] {
            let (copy, _) = snapshot(folder.path());
            std::fs::remove_file(copy.path().join(lost)).unwrap();
            assert!(matches!(batches(copy.path()), Err(JournalError::Damaged(_))), "{lost}");
        }
    }
}
