//! Replies by request key: moka in memory, over sled on disk, both bounded in bytes.
//!
//! Anything here may be lost. The journal knows what was paid for, and a lost read runs again for free.

mod spill;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use serde::Deserialize;
use smallvec::SmallVec;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::key::{RequestKey, UrlKey};
use tollmesh_core::reply::{Reply, add_to_serving};
use tollmesh_core::run::RunId;
use tollmesh_core::setting;
use tollmesh_core::time::Timestamp;

use self::spill::Spill;

/// What moka and the allocator spend on an entry besides its replies.
const ENTRY_OVERHEAD: usize = 600;
/// What sled and its queue take of `memory_size`, up to three quarters of it.
const DISK_TIER_MEMORY: u64 = 64 << 20;

/// The `[cache]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CacheConfig {
    #[serde(deserialize_with = "setting::size")]
    pub memory_size: u64,
    /// 0 keeps nothing on disk.
    #[serde(deserialize_with = "setting::size")]
    pub disk_size: u64,
}

impl Default for CacheConfig {
    fn default() -> Self {
        Self { memory_size: 256 << 20, disk_size: 1 << 30 }
    }
}

/// The replies under one key, oldest first.
#[derive(Clone, Default)]
pub struct CacheEntry {
    pub replies: SmallVec<[Arc<Reply>; 1]>,
    /// The URL that was read. A later write to it ends these replies.
    pub url: UrlKey,
    /// Past the replies' lives while a payment can still ask for its own.
    keep_until: Timestamp,
    /// A copy of what the journal has, not worth a place on disk.
    is_copy: bool,
}

impl CacheEntry {
    fn note_reuse(&self) {
        self.replies.iter().for_each(|reply| reply.note_reuse());
    }

    fn was_reused(&self) -> bool {
        self.replies.iter().any(|reply| reply.was_reused())
    }

    fn size(&self) -> usize {
        // The allocator rounds up by an eighth, on average.
        ENTRY_OVERHEAD + self.replies.iter().map(|reply| reply.size()).sum::<usize>() * 9 / 8
    }
}

struct UntilKept;

impl moka::Expiry<Digest, CacheEntry> for UntilKept {
    fn expire_after_create(&self, _: &Digest, entry: &CacheEntry, _: Instant) -> Option<Duration> {
        Some(entry.keep_until.since(Timestamp::now()))
    }

    fn expire_after_update(
        &self,
        key: &Digest,
        entry: &CacheEntry,
        at: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, entry, at)
    }
}

pub struct ReplyCache {
    memory: moka::sync::Cache<Digest, CacheEntry, foldhash::fast::RandomState>,
    disk: Option<Arc<Spill>>,
}

fn run_key(run: RunId) -> Digest {
    Hasher::new("reply of run").part(run.0.to_be_bytes()).finish()
}

impl ReplyCache {
    /// `owner` names the journal whose runs these replies belong to. Another's are discarded.
    pub fn open(config: &CacheConfig, folder: &Path, owner: Digest) -> Self {
        let disk = (config.disk_size > 0).then(|| Spill::open(folder, config.disk_size, owner)).flatten();
        let evicted_to = disk.clone();
        let set_aside = disk.as_ref().map_or(0, |_| DISK_TIER_MEMORY.min(config.memory_size / 4 * 3));
        let memory = moka::sync::Cache::builder()
            .max_capacity(config.memory_size - set_aside)
            .weigher(|_, entry: &CacheEntry| entry.size().try_into().unwrap_or(u32::MAX))
            // The default policy may turn a new entry away, and this one was just paid for.
            .eviction_policy(EvictionPolicy::lru())
            .expire_after(UntilKept)
            .eviction_listener(move |key: Arc<Digest>, entry: CacheEntry, cause| {
                if let (Some(disk), RemovalCause::Size, false) = (&evicted_to, cause, entry.is_copy) {
                    disk.offer_evicted(*key, entry);
                }
            })
            .build_with_hasher(Default::default());
        Self { memory, disk }
    }

    /// Looks in memory only, and never waits.
    pub fn peek(&self, key: &RequestKey) -> Option<CacheEntry> {
        self.get_from_memory(&key.0)
    }

    fn get_from_memory(&self, key: &Digest) -> Option<CacheEntry> {
        self.memory.get(key).inspect(CacheEntry::note_reuse)
    }

    pub async fn get(&self, key: &RequestKey) -> Option<CacheEntry> {
        self.fetch(key.0).await
    }

    /// For a key that [`Self::peek`] has just missed.
    pub async fn get_from_disk(&self, key: &RequestKey) -> Option<CacheEntry> {
        self.fetch_from_disk(key.0).await
    }

    async fn fetch(&self, key: Digest) -> Option<CacheEntry> {
        match self.get_from_memory(&key) {
            None => self.fetch_from_disk(key).await,
            found => found,
        }
    }

    async fn fetch_from_disk(&self, key: Digest) -> Option<CacheEntry> {
        let entry = self.disk.as_ref()?.read(key).await?;
        entry.note_reuse();
        // A newer entry may have come meanwhile.
        Some(self.memory.entry(key).or_insert(entry).into_value())
    }

    /// One run's reply, whatever its age and whether or not it still serves its key.
    pub async fn of_run(&self, key: &RequestKey, run: RunId, safe: bool) -> Option<Arc<Reply>> {
        let pick = |entry: CacheEntry| entry.replies.into_iter().find(|reply| reply.recorded.run == run);
        if safe && let Some(reply) = self.get(key).await.and_then(pick) {
            return Some(reply);
        }
        self.fetch(run_key(run)).await.and_then(pick)
    }

    /// Adds a read's reply to `entry`, which the key had. A payment may ask for it until `owed_until`.
    pub fn put(
        &self,
        key: &RequestKey,
        url: UrlKey,
        mut entry: CacheEntry,
        reply: Arc<Reply>,
        owed_until: Option<Timestamp>,
    ) {
        entry.url = url;
        let (now, earlier_until) = (reply.recorded.freshness.recorded_at, entry.keep_until);
        entry.keep_until =
            earlier_until.max(reply.recorded.freshness.ends()).max(owed_until.unwrap_or_default());
        for old in add_to_serving(&mut entry.replies, reply, |reply| reply.recorded.freshness) {
            if earlier_until > now {
                self.put_for_run(old, earlier_until, false);
            }
        }
        self.insert(key.0, entry, now);
    }

    /// Keeps a write's reply at hand, so that its callers share one copy.
    pub fn put_copy(&self, reply: Arc<Reply>, owed_until: Option<Timestamp>) {
        let until = reply.recorded.freshness.ends().max(owed_until.unwrap_or_default());
        self.put_for_run(reply, until, true);
    }

    fn put_for_run(&self, reply: Arc<Reply>, keep_until: Timestamp, is_copy: bool) {
        let (key, now) = (run_key(reply.recorded.run), reply.recorded.freshness.recorded_at);
        self.insert(
            key,
            CacheEntry { replies: [reply].into(), url: UrlKey::default(), keep_until, is_copy },
            now,
        );
    }

    fn insert(&self, key: Digest, entry: CacheEntry, now: Timestamp) {
        if entry.keep_until <= now {
            return;
        }
        if let Some(disk) = &self.disk {
            disk.forget(&key);
        }
        // moka evicts after some number of writes, not of bytes.
        let is_large = entry.size() > 256 * 1024;
        self.memory.insert(key, entry);
        if is_large {
            self.memory.run_pending_tasks();
        }
    }

    /// Drops one key, or all, from a cache that holds only copies and so has no disk.
    pub fn forget(&self, key: Option<&RequestKey>) {
        match key {
            Some(key) => self.memory.invalidate(&key.0),
            None => self.memory.invalidate_all(),
        }
    }

    /// Entries in memory and on disk. One that was read back from disk counts in both.
    pub fn entries(&self) -> u64 {
        self.memory.run_pending_tasks();
        self.memory.entry_count() + self.disk.as_ref().map_or(0, |disk| disk.entries())
    }

    /// Moves what is alive to disk. Blocks.
    pub fn close(&self) {
        if let Some(disk) = &self.disk {
            disk.close(
                self.memory.iter().filter(|(_, entry)| !entry.is_copy).map(|(key, entry)| (*key, entry)),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::reply::{Answer, Freshness, Outcome, StoredReply};
    use tollmesh_core::run::{RequestOrder, Service};

    use super::*;

    fn key(n: u64) -> RequestKey {
        RequestKey(Hasher::new("test").count(n as usize).finish())
    }

    fn reply(run: u64, size: usize) -> Arc<Reply> {
        let answer =
            Answer { status: 200, reason: None, headers: Default::default(), body: vec![b'a'; size].into() };
        let outcome = Outcome::Answered { answer, node: None };
        let order = RequestOrder {
            key: key(0),
            content: None,
            ttl_millis: 3_600_000,
            safe: true,
            service: Service::Proxy,
        };
        let freshness = Freshness::of(&outcome, &order, Timestamp::now());
        Arc::new(Reply::new(StoredReply { run: RunId(run), freshness, content: None, outcome }))
    }

    async fn found(cache: &ReplyCache, count: u64) -> Vec<u64> {
        let mut runs = Vec::new();
        for n in 0..count {
            runs.extend(cache.get(&key(n)).await.map(|entry| entry.replies[0].recorded.run.0));
        }
        runs
    }

    #[tokio::test]
    async fn evicted_replies_come_back_from_disk_and_outlive_a_clean_stop() {
        let folder = tempfile::tempdir().unwrap();
        let open = |owner| {
            ReplyCache::open(
                &CacheConfig { memory_size: 200_000, disk_size: 1 << 30 },
                folder.path(),
                Digest([owner; 32]),
            )
        };
        let cache = open(1);
        for n in 0..20 {
            cache.put(&key(n), UrlKey::default(), CacheEntry::default(), reply(n, 40_000), None);
            cache.entries();
        }
        assert!(cache.memory.entry_count() < 3);
        assert_eq!(found(&cache, 20).await, Vec::from_iter(0..20));
        cache.close();
        drop(cache);

        let cache = open(1);
        assert_eq!(found(&cache, 20).await, Vec::from_iter(0..20));
        assert_eq!(cache.get(&key(0)).await.unwrap().replies[0].plain(), reply(0, 40_000).plain());
        cache.close();
        drop(cache);
        assert_eq!(found(&open(2), 20).await, [0; 0]);
    }

    #[tokio::test]
    async fn a_flood_of_replies_that_nobody_asks_for_again_keeps_no_reused_one_off_the_disk() {
        let folder = tempfile::tempdir().unwrap();
        let config = CacheConfig { memory_size: 1 << 20, disk_size: 64 << 20 };
        let cache = ReplyCache::open(&config, folder.path(), Digest([0; 32]));
        for n in 0..600 {
            cache.put(&key(n), UrlKey::default(), CacheEntry::default(), reply(n, 40_000), None);
            if n % 100 == 50 {
                assert!(cache.peek(&key(n)).is_some());
            }
            cache.entries();
            while cache.disk.as_ref().unwrap().is_queue_long() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
        let found = found(&cache, 600).await;
        assert!([50, 150, 250, 350, 450, 550].iter().all(|run| found.contains(run)));
        assert!((90..300).contains(&found.len()), "{}", found.len());
    }

    #[tokio::test]
    async fn the_disk_keeps_to_its_size() {
        let folder = tempfile::tempdir().unwrap();
        let cache = ReplyCache::open(
            &CacheConfig { memory_size: 1 << 30, disk_size: 1_000_000 },
            folder.path(),
            Digest([0; 32]),
        );
        (0..100).for_each(|n| {
            cache.put(&key(n), UrlKey::default(), CacheEntry::default(), reply(n, 40_000), None)
        });
        cache.close();
        assert!((1..=12).contains(&cache.disk.unwrap().entries()));
    }

    #[tokio::test]
    async fn a_displaced_reply_is_still_found_by_its_run() {
        let cache = ReplyCache::open(
            &CacheConfig { memory_size: 1 << 20, disk_size: 0 },
            Path::new(""),
            Digest([0; 32]),
        );
        for run in [1, 2] {
            cache.put(
                &key(0),
                UrlKey::default(),
                cache.peek(&key(0)).unwrap_or_default(),
                reply(run, 1),
                None,
            );
        }
        assert_eq!(found(&cache, 1).await, [2]);
        assert_eq!(cache.of_run(&key(0), RunId(1), true).await.unwrap().recorded.run, RunId(1));
    }
}
