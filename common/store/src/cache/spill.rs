//! The cache's disk tier. One thread writes to sled, behind a bounded queue that drops under pressure.
//!
//! sled has no size bound and is slow with many small values, so entries are packed into numbered
//! bundles, and the oldest bundle makes room. An index in memory says where each entry is, so a miss
//! never touches the disk.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::key::UrlKey;
use tollmesh_core::reply::{Reply, StoredReply};
use tollmesh_core::time::Timestamp;

use super::CacheEntry;

const FORMAT: u8 = 2;
const QUEUE_BYTES_MAX: usize = 8 << 20;
/// Storing an entry, or reading it back, takes a few times its size in memory. So a larger one is dropped.
const ENTRY_BYTES_MAX: usize = 16 << 20;
/// For the same reason, entries that are larger than a bundle are read back in turns.
static LARGE_READS: Semaphore = Semaphore::const_new(2);
const BUNDLE_BYTES: usize = 256 * 1024;
/// Whatever its cache's size, sled keeps several thousand values in memory, so a bundle is stored in pieces.
const PIECE_BYTES: usize = 4 * 1024;
/// Counted for each entry however small, which bounds the index's memory at a tenth of the disk's size.
const ENTRY_BYTES_MIN: usize = 1024;
const GATHER: Duration = Duration::from_millis(200);
/// Entries that nobody has asked for again may come at the rate that would fill the disk in this time, which is the
/// default TTL. Any faster, they would push each other off before they expired, and the reused ones with them.
const FILL_SECONDS: u64 = 300;
const UNREUSED_BURST_BYTES: i64 = 8 << 20;

type KeyPrefix = [u8; 16];
/// A bundle's table of contents: each entry's key, length and expiry, in order.
type Contents = Vec<(KeyPrefix, u32, Timestamp)>;

#[derive(Clone, Copy)]
struct Location {
    bundle: u64,
    offset: u32,
    length: u32,
}

#[derive(Default)]
struct Index {
    places: FastMap<KeyPrefix, Location>,
    queued: FastMap<KeyPrefix, CacheEntry>,
    queued_bytes: usize,
    /// Bytes of entries that were never reused, less what their rate has allowed up to that time.
    unreused: (i64, Timestamp),
}

pub(super) struct Spill {
    database: Arc<OnceLock<sled::Db>>,
    index: Arc<Mutex<Index>>,
    unreused_per_second: u64,
    wake: mpsc::SyncSender<bool>,
    thread: Mutex<Option<JoinHandle<LazyWriter>>>,
}

fn half(key: &Digest) -> KeyPrefix {
    *key.0.first_chunk().expect("a digest has 32 bytes")
}

fn contents_key(bundle: u64) -> Vec<u8> {
    [&b"c"[..], &bundle.to_be_bytes()].concat()
}

fn piece_key(bundle: u64, piece: usize) -> Vec<u8> {
    [&b"p"[..], &bundle.to_be_bytes(), &(piece as u32).to_be_bytes()].concat()
}

impl Spill {
    /// What cannot be opened is discarded. If that fails too, the cache does without a disk.
    pub fn open(folder: &Path, size: u64, owner: Digest) -> Option<Arc<Self>> {
        let (database, index) = <(Arc<OnceLock<sled::Db>>, Arc<Mutex<Index>>)>::default();
        let (folder, shared) = (folder.to_owned(), (database.clone(), index.clone()));
        let mut writer =
            LazyWriter { folder, size, owner, database: shared.0, index: shared.1, writer: None };
        if writer.folder.exists() {
            writer.open()?;
        }
        let (wake, woken) = mpsc::sync_channel(1);
        let thread = std::thread::Builder::new().name("reply-cache".into()).spawn(move || {
            while matches!(woken.recv_timeout(GATHER), Ok(true) | Err(mpsc::RecvTimeoutError::Timeout)) {
                writer.write_queued();
            }
            writer
        });
        Some(Arc::new(Self {
            database,
            index,
            unreused_per_second: size / 2 / FILL_SECONDS,
            wake,
            thread: Mutex::new(thread.ok()),
        }))
    }

    pub fn entries(&self) -> u64 {
        let index = self.index.lock();
        (index.places.len() + index.queued.len()) as u64
    }

    pub fn offer_evicted(&self, key: Digest, entry: CacheEntry) {
        if entry.was_reused() || self.admits_unreused(entry.size()) {
            self.offer(key, entry);
        }
    }

    fn admits_unreused(&self, size: usize) -> bool {
        let ((bytes, counted_at), now) = (&mut self.index.lock().unreused, Timestamp::now());
        let elapsed = now.since(std::mem::replace(counted_at, now));
        *bytes =
            bytes.saturating_sub((elapsed.as_secs_f64() * self.unreused_per_second as f64) as i64).max(0);
        let is_admitted = *bytes < UNREUSED_BURST_BYTES;
        *bytes += if is_admitted { size.min(ENTRY_BYTES_MAX) as i64 } else { 0 };
        is_admitted
    }

    #[cfg(test)]
    pub fn is_queue_long(&self) -> bool {
        self.index.lock().queued_bytes >= QUEUE_BYTES_MAX / 2
    }

    fn offer(&self, key: Digest, entry: CacheEntry) {
        let mut index = self.index.lock();
        let has_room = index.queued_bytes < QUEUE_BYTES_MAX && entry.size() <= ENTRY_BYTES_MAX;
        // What was read back from disk is still there.
        if has_room && !index.places.contains_key(&half(&key)) {
            index.queued_bytes += entry.size();
            index.queued.insert(half(&key), entry);
            if index.queued_bytes >= QUEUE_BYTES_MAX / 8 {
                let _ = self.wake.try_send(true);
            }
        }
    }

    /// The key has a newer entry in memory.
    pub fn forget(&self, key: &Digest) {
        let mut index = self.index.lock();
        index.places.remove(&half(key));
        index.queued.remove(&half(key));
    }

    pub async fn read(&self, key: Digest) -> Option<CacheEntry> {
        let place = {
            let index = self.index.lock();
            if let Some(entry) = index.queued.get(&half(&key)) {
                return Some(entry.clone());
            }
            *index.places.get(&half(&key))?
        };
        let database = self.database.get()?.clone();
        let turn =
            if place.length as usize > BUNDLE_BYTES { Some(LARGE_READS.acquire().await) } else { None };
        let entry =
            tokio::task::spawn_blocking(move || (read_entry(&database, place, key), turn).0).await.ok()?;
        entry.filter(|entry| entry.keep_until > Timestamp::now())
    }

    pub fn close(&self, entries: impl Iterator<Item = (Digest, CacheEntry)>) {
        let _ = self.wake.send(false);
        let Some(Ok(mut writer)) = self.thread.lock().take().map(JoinHandle::join) else { return };
        for (key, entry) in entries {
            if self.index.lock().queued_bytes >= QUEUE_BYTES_MAX {
                writer.write_queued();
            }
            self.offer(key, entry);
        }
        writer.write_queued();
        if let Some(Err(error)) = self.database.get().map(|database| database.flush()) {
            tracing::warn!("the reply cache was not saved: {error}");
        }
    }
}

fn read_entry(database: &sled::Db, place: Location, key: Digest) -> Option<CacheEntry> {
    let (start, length) = (place.offset as usize, place.length as usize);
    let mut bytes = Vec::with_capacity(length + PIECE_BYTES);
    for piece in start / PIECE_BYTES..(start + length).div_ceil(PIECE_BYTES) {
        bytes.extend_from_slice(&database.get(piece_key(place.bundle, piece)).ok()??);
    }
    let (stored_key, url, keep_until, replies): (KeyPrefix, UrlKey, Timestamp, Vec<StoredReply>) =
        postcard::from_bytes(bytes.get(start % PIECE_BYTES..)?).ok()?;
    let replies = replies.into_iter().map(|recorded| Arc::new(Reply::new(recorded))).collect();
    (stored_key == half(&key)).then_some(CacheEntry { replies, url, keep_until, is_copy: false })
}

struct Bundle {
    number: u64,
    weight: u64,
    expires: Timestamp,
}

/// An empty sled takes 21 MiB of memory, so none is made until there is something to put in it.
struct LazyWriter {
    folder: PathBuf,
    size: u64,
    owner: Digest,
    database: Arc<OnceLock<sled::Db>>,
    index: Arc<Mutex<Index>>,
    /// `Some(None)` once opening has failed.
    writer: Option<Option<Writer>>,
}

impl LazyWriter {
    fn open(&mut self) -> Option<&mut Writer> {
        let Self { folder, size, owner, database, index, writer } = self;
        let open = || Writer::open(folder, *size, *owner, index.clone());
        let first_time = || {
            let opened = open().or_else(|error| {
                tracing::warn!("discarding the reply cache in {}: {error}", folder.display());
                index.lock().places.clear();
                std::fs::remove_dir_all(&folder)?;
                open()
            });
            let opened =
                opened.inspect_err(|error| tracing::error!("replies are cached in memory only: {error}"));
            opened.ok().inspect(|writer| drop(database.set(writer.database.clone())))
        };
        writer.get_or_insert_with(first_time).as_mut()
    }

    fn write_queued(&mut self) {
        if self.writer.is_none() && self.index.lock().queued.is_empty() {
            return;
        }
        match self.open() {
            Some(writer) => writer.write_queued(),
            None => *self.index.lock() = Index::default(),
        }
    }
}

struct Writer {
    database: sled::Db,
    index: Arc<Mutex<Index>>,
    bundles: VecDeque<Bundle>,
    next: u64,
    weight: u64,
    weight_max: u64,
    has_warned: bool,
}

impl Writer {
    fn open(folder: &Path, size: u64, owner: Digest, index: Arc<Mutex<Index>>) -> sled::Result<Self> {
        let database = sled::Config::new().path(folder).cache_capacity(8 << 20).open()?;
        let stamp = [&[FORMAT][..], &owner.0].concat();
        if database.insert("owner", &stamp[..])?.is_some_and(|found| found != stamp) {
            return Err(sled::Error::Unsupported("it belongs to another journal or version".into()));
        }
        // sled's files reach about twice the size of what they hold before it reuses their space.
        let (weight_max, bundles) = (size / 2, VecDeque::new());
        let mut writer = Self { database, index, bundles, next: 0, weight: 0, weight_max, has_warned: false };
        for row in writer.database.scan_prefix("c") {
            let (key, value) = row?;
            let read =
                key.last_chunk().copied().map(u64::from_be_bytes).zip(postcard::from_bytes(&value).ok());
            let (number, contents) = read.ok_or_else(|| sled::Error::Unsupported("it is damaged".into()))?;
            writer.note(number, &contents, |_, _| true);
        }
        Ok(writer)
    }

    /// Counts a bundle that is on disk, and indexes those of its entries that are still `wanted`.
    fn note(&mut self, number: u64, contents: &Contents, mut wanted: impl FnMut(&mut Index, usize) -> bool) {
        let mut bundle = Bundle { number, weight: 0, expires: Timestamp::default() };
        let (mut index, mut offset) = (self.index.lock(), 0);
        for (position, &(key, length, expires)) in contents.iter().enumerate() {
            if wanted(&mut index, position) {
                index.places.insert(key, Location { bundle: number, offset, length });
            }
            offset += length;
            bundle.weight += u64::from(length).max(ENTRY_BYTES_MIN as u64);
            bundle.expires = bundle.expires.max(expires);
        }
        (self.next, self.weight) = (number + 1, self.weight + bundle.weight);
        self.bundles.push_back(bundle);
    }

    fn write_queued(&mut self) {
        let (queued, bytes): (Vec<(KeyPrefix, CacheEntry)>, usize) = {
            let index = self.index.lock();
            (index.queued.iter().map(|(key, entry)| (*key, entry.clone())).collect(), index.queued_bytes)
        };
        let mut rest = &queued[..];
        let mut written = self.make_room();
        while written.is_ok() && !rest.is_empty() {
            written = self.write_bundle(&mut rest).and_then(|()| self.make_room());
        }
        let mut index = self.index.lock();
        index.queued_bytes -= bytes;
        if let Err(error) = written {
            index.queued.clear();
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!("replies cannot be cached on disk: {error}");
            }
        }
    }

    /// Writes the first entries of `rest`, and leaves the others in it.
    fn write_bundle(&mut self, rest: &mut &[(KeyPrefix, CacheEntry)]) -> sled::Result<()> {
        let entries = *rest;
        let (mut bytes, mut contents) = (Vec::with_capacity(BUNDLE_BYTES + PIECE_BYTES), Contents::new());
        while let Some((key, entry)) = rest.first().filter(|_| bytes.len() < BUNDLE_BYTES) {
            let replies: smallvec::SmallVec<[&StoredReply; 1]> =
                entry.replies.iter().map(|reply| &reply.recorded).collect();
            let start = bytes.len();
            postcard::to_io(&(key, entry.url, entry.keep_until, &replies[..]), &mut bytes)
                .expect("an entry can be written to memory");
            contents.push((*key, (bytes.len() - start) as u32, entry.keep_until));
            *rest = &rest[1..];
        }
        // The contents go first: after a crash they lead to the pieces, so none is left behind for ever.
        self.database.insert(contents_key(self.next), crate::codec::encode(&contents))?;
        for (piece, bytes) in bytes.chunks(PIECE_BYTES).enumerate() {
            self.database.insert(piece_key(self.next, piece), bytes)?;
        }
        self.note(self.next, &contents, |index, position| {
            let (key, written) = &entries[position];
            let newest = |entry: &CacheEntry| entry.replies.last().map(Arc::as_ptr);
            index.queued.get(key).is_some_and(|queued| newest(queued) == newest(written))
                && index.queued.remove(key).is_some()
        });
        Ok(())
    }

    fn make_room(&mut self) -> sled::Result<()> {
        let (now, weight_max) = (Timestamp::now(), self.weight_max);
        while let Some(oldest) =
            self.bundles.pop_front_if(|oldest| self.weight > weight_max || oldest.expires <= now)
        {
            self.weight -= oldest.weight;
            let stored = self.database.get(contents_key(oldest.number))?;
            let contents: Contents =
                stored.and_then(|stored| postcard::from_bytes(&stored).ok()).unwrap_or_default();
            let mut index = self.index.lock();
            for (key, ..) in &contents {
                if index.places.get(key).is_some_and(|place| place.bundle == oldest.number) {
                    index.places.remove(key);
                }
            }
            drop(index);
            let length: usize = contents.iter().map(|(_, length, _)| *length as usize).sum();
            for piece in 0..length.div_ceil(PIECE_BYTES) {
                self.database.remove(piece_key(oldest.number, piece))?;
            }
            self.database.remove(contents_key(oldest.number))?;
        }
        Ok(())
    }
}
