//! A [`Disk`] on fjall.
//!
//! When fjall cannot read a part of its write-ahead log, it takes that for a torn write, and cuts the log off there.
//! So a small file beside it, the watermark, records the last batch that was durable. A store that opens with fewer
//! batches than its watermark has lost data, and is refused.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use fjall::compaction::filter::{
    CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict,
};
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode, Readable,
    Snapshot,
};
use parking_lot::RwLock;
use tollmesh_core::time::Timestamp;

use super::disk::{Disk, Order, ReadDisk, Row, Visitor};
use super::rows::{Table, number_at};
use crate::error::JournalError;

const MIB: u64 = 1 << 20;
/// By the upper four bits of a table's number: the keyspace's name, and how much it buffers in memory.
const KEYSPACES: [(&str, u64); 5] = [
    ("state", 2 * MIB),
    ("expiring", 12 * MIB),
    ("history", 4 * MIB),
    ("entries", 2 * MIB),
    ("replies", 8 * MIB),
];
/// The system caches the files too.
const CACHE_BYTES: u64 = 16 * MIB;
/// A start reads the log again, so this bounds its time. It is the least that fjall allows.
const LOG_BYTES_MAX: u64 = 64 * MIB;
/// A start checks every block of a store up to this size. In a larger one, a block is checked when it is read.
const CHECKED_AT_START_MAX: u64 = 128 * MIB;
/// fjall's first worker only flushes, and spins for as long as a compaction waits for one of the others.
const WORKER_THREADS: usize = 4;
const WATERMARK: &str = "watermark";

pub(super) struct FjallDisk {
    folder: PathBuf,
    /// `None` if it could not be opened again after a failure.
    engine: RwLock<Option<Engine>>,
    watermark: File,
    batches: AtomicU64,
    expiry: Expiry,
}

struct Engine {
    keyspaces: Vec<Keyspace>,
    database: Database,
}

fn failure(error: fjall::Error) -> JournalError {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error.into(),
        fjall::Error::Poisoned => JournalError::Io("an earlier write failed".into()),
        fjall::Error::Locked => JournalError::Io("it is in use".into()),
        other => JournalError::Damaged(format!("{other:?}")),
    }
}

fn keyspace_of<'a>(keyspaces: &'a [Keyspace], key: &[u8]) -> &'a Keyspace {
    &keyspaces[usize::from(key[0] >> 4)]
}

impl Engine {
    fn open(folder: &Path, expiry: &Expiry) -> fjall::Result<Self> {
        let filter: Arc<dyn Factory> = Arc::new(expiry.clone());
        let database = Database::builder(folder)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(LOG_BYTES_MAX)
            .journal_compression(CompressionType::None)
            .max_cached_files(Some(128))
            .worker_threads(WORKER_THREADS)
            .with_compaction_filter_factories(Arc::new(move |name| {
                (name == "expiring").then(|| filter.clone())
            }))
            .open()?;
        let keyspaces = KEYSPACES.iter().map(|&(name, buffer)| {
            // Large replies go to files of their own, so that compaction does not copy them again and again.
            let separation = (name == "replies").then(|| {
                KvSeparationOptions::default().separation_threshold(4096).file_target_size(16 * MIB)
            });
            database.keyspace(name, || {
                KeyspaceCreateOptions::default().max_memtable_size(buffer).with_kv_separation(separation)
            })
        });
        Ok(Self { keyspaces: keyspaces.collect::<Result<_, _>>()?, database })
    }

    /// A power cut can leave the last batch with its end on disk and a hole before that. fjall refuses such a log,
    /// and accepts one whose last batch has no end.
    fn recover(folder: &Path, expiry: &Expiry) -> Result<Self, JournalError> {
        let open = || {
            catch_unwind(AssertUnwindSafe(|| Self::open(folder, expiry)))
                .map_err(|_| JournalError::Damaged("its files make no sense".into()))
        };
        match open()? {
            Err(fjall::Error::JournalRecovery(_)) => {
                cut_end_of_log(folder)?;
                open()?.map_err(failure)
            }
            opened => opened.map_err(failure),
        }
    }

    fn batches(&self) -> Result<u64, JournalError> {
        self.keyspaces[0]
            .get([Table::BatchCount as u8])
            .map_err(failure)?
            .map_or(Ok(0), |count| number_at(&count, 0))
    }
}

fn cut_end_of_log(folder: &Path) -> std::io::Result<()> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok();
    let logs = fs::read_dir(folder)?.filter_map(|entry| entry.ok().map(|entry| entry.path()));
    let Some(newest) = logs.filter(|path| number(path).is_some()).max_by_key(|path| number(path)) else {
        return Ok(());
    };
    let end = fs::read(&newest)?.iter().rposition(|byte| *byte != 0).unwrap_or(0);
    File::options().write(true).open(newest)?.set_len(end as u64)
}

/// The count, and its complement, so that a file of zeros is not taken for a new one.
fn watermark_bytes(batches: u64) -> Vec<u8> {
    [batches, !batches].map(u64::to_be_bytes).concat()
}

impl FjallDisk {
    pub fn create(folder: &Path) -> Result<Self, JournalError> {
        fs::create_dir(folder)?;
        drop(Engine::open(folder, &Expiry::default()).map_err(failure)?);
        fs::write(folder.join(WATERMARK), watermark_bytes(0))?;
        File::open(folder.join(WATERMARK))?.sync_all()?;
        File::open(folder)?.sync_all()?;
        Self::open(folder)
    }

    /// Recovering from a crash changes the files, even if they then prove damaged. So try [`copy_files`] first.
    pub fn open(folder: &Path) -> Result<Self, JournalError> {
        let damaged = |why: String| JournalError::Damaged(why);
        let path = folder.join(WATERMARK);
        let stored = fs::read(&path).map_err(|error| damaged(format!("{WATERMARK}: {error}")))?;
        let recorded = number_at(&stored, 0).ok().filter(|batches| stored == watermark_bytes(*batches));
        let recorded = recorded.ok_or_else(|| damaged(format!("{WATERMARK} cannot be read")))?;
        let expiry = Expiry::default();
        let engine = Engine::recover(folder, &expiry)?;
        let batches = engine.batches()?;
        if batches < recorded {
            return Err(damaged(format!("it has {batches} batches, and {recorded} were written")));
        }
        let watermark = File::options().write(true).open(path)?;
        Ok(Self {
            folder: folder.to_owned(),
            engine: RwLock::new(Some(engine)),
            watermark,
            batches: batches.into(),
            expiry,
        })
    }

    /// Reads every block, unless that would make a start slow.
    pub fn check_blocks(&self) -> Result<(), JournalError> {
        self.with_engine(|engine| {
            if engine.keyspaces.iter().map(Keyspace::disk_space).sum::<u64>() <= CHECKED_AT_START_MAX {
                for keyspace in engine.keyspaces.iter().filter(|keyspace| keyspace.disk_space() > 0) {
                    keyspace.iter().try_for_each(|row| row.value().map(drop)).map_err(failure)?;
                }
            }
            Ok(())
        })
    }

    fn with_engine<T>(
        &self,
        work: impl FnOnce(&Engine) -> Result<T, JournalError>,
    ) -> Result<T, JournalError> {
        work(self.engine.read().as_ref().ok_or_else(|| JournalError::Io("it is being opened again".into()))?)
    }
}

/// Makes a copy to try an opening on. Tables and blobs never change, so they are only linked.
pub(super) fn copy_files(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir(to)?;
    let is_immutable = from.ends_with("tables") || from.ends_with("blobs");
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_files(&entry.path(), &copy)?;
        } else if !is_immutable || fs::hard_link(entry.path(), &copy).is_err() {
            fs::copy(entry.path(), &copy)?;
        }
    }
    Ok(())
}

impl ReadDisk for FjallDisk {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        self.with_engine(|engine| {
            Ok(keyspace_of(&engine.keyspaces, key).get(key).map_err(failure)?.map(Bytes::from_owner))
        })
    }

    fn scan(&self, range: Range<Vec<u8>>, order: Order, visit: Visitor<'_>) -> Result<(), JournalError> {
        self.snapshot()?.scan(range, order, visit)
    }
}

impl Disk for FjallDisk {
    fn write(&self, rows: &[Row]) -> Result<(), JournalError> {
        let batches = self.batches.load(Relaxed) + 1;
        self.with_engine(|Engine { database, keyspaces }| {
            let mut batch = fjall::OwnedWriteBatch::with_capacity(database.clone(), rows.len() + 1)
                .durability(Some(PersistMode::SyncData));
            for (key, value) in rows {
                match value {
                    Some(value) => batch.insert(keyspace_of(keyspaces, key), &key[..], &value[..]),
                    None => batch.remove(keyspace_of(keyspaces, key), &key[..]),
                }
            }
            batch.insert(&keyspaces[0], [Table::BatchCount as u8], batches.to_be_bytes());
            catch_unwind(AssertUnwindSafe(|| batch.commit()))
                .map_err(|_| JournalError::Io("a write panicked".into()))?
                .map_err(failure)
        })?;
        self.batches.store(batches, Relaxed);
        // It needs no fsync of its own. If a power cut leaves it behind, it only vouches for less.
        Ok(self.watermark.write_all_at(&watermark_bytes(batches), 0)?)
    }

    fn snapshot(&self) -> Result<Box<dyn ReadDisk>, JournalError> {
        self.with_engine(|engine| {
            Ok(Box::new(FjallSnapshot {
                snapshot: engine.database.snapshot(),
                keyspaces: engine.keyspaces.clone(),
            }) as _)
        })
    }

    /// fjall takes no more writes after one has failed.
    fn reopen(&self) -> Result<(), JournalError> {
        let old = self.engine.write().take();
        drop(old);
        let engine = Engine::recover(&self.folder, &self.expiry)?;
        if engine.batches()? < self.batches.load(Relaxed) {
            return Err(JournalError::Damaged("it has lost batches that were written".into()));
        }
        *self.engine.write() = Some(engine);
        Ok(())
    }

    fn expire_before(&self, time: Timestamp) {
        self.expiry.0.store(time.millis(), Relaxed);
    }

    fn blocks(&self) -> bool {
        true
    }
}

struct FjallSnapshot {
    snapshot: Snapshot,
    keyspaces: Vec<Keyspace>,
}

impl ReadDisk for FjallSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        Ok(self.snapshot.get(keyspace_of(&self.keyspaces, key), key).map_err(failure)?.map(Bytes::from_owner))
    }

    fn scan(&self, range: Range<Vec<u8>>, order: Order, visit: Visitor<'_>) -> Result<(), JournalError> {
        if range.is_empty() {
            return Ok(());
        }
        let mut rows = self.snapshot.range(keyspace_of(&self.keyspaces, &range.start), range);
        while let Some(row) = if order == Order::Descending { rows.next_back() } else { rows.next() } {
            let (key, value) = match order {
                Order::KeysOnly => (row.key().map_err(failure)?, Bytes::new()),
                _ => row.into_inner().map(|(key, value)| (key, Bytes::from_owner(value))).map_err(failure)?,
            };
            if !visit(&key, value)? {
                break;
            }
        }
        Ok(())
    }
}

/// Drops expired rows as they are compacted, which costs no write of its own. It holds a time in milliseconds.
#[derive(Clone, Default)]
struct Expiry(Arc<AtomicU64>);

impl Factory for Expiry {
    fn name(&self) -> &str {
        "expiry"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.clone())
    }
}

impl CompactionFilter for Expiry {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        let has_expired =
            number_at(&item.value()?, 0).is_ok_and(|expires_at| expires_at < self.0.load(Relaxed));
        Ok(if has_expired { Verdict::Remove } else { Verdict::Keep })
    }
}
