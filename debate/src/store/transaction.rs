//! Transactions, and the group commit that makes them durable.
//!
//! A transaction holds the store's lock only until its edits are queued. The next one can then start, and
//! reads those edits from the queue. One background task writes all that is queued in a single commit. If
//! that write fails, so does every transaction that could have read from it.

use std::mem::take;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{OwnedMutexGuard, oneshot};

use super::backend::{Backend, Edits, Rows};
use super::error::StoreError;
use super::key_range::KeyRange;
use super::read::ReadRows;

type Waiter = oneshot::Sender<Result<(), StoreError>>;

/// The backend, and the state that all its transactions share.
pub(super) struct GroupCommit {
    pub backend: Box<dyn Backend>,
    /// Held by the one transaction that is open.
    lock: Arc<tokio::sync::Mutex<()>>,
    queue: Mutex<Queue>,
}

impl GroupCommit {
    pub fn new(backend: Box<dyn Backend>) -> Self {
        Self { backend, lock: Arc::default(), queue: Mutex::default() }
    }
}

/// The edits that are committed but not yet durable.
#[derive(Default)]
struct Queue {
    /// The batch that is being written. It is `Some` for as long as the writing task runs.
    writing: Option<Arc<Edits>>,
    /// The batch to write next, and the transactions that are waiting for it.
    next: Edits,
    waiters: Vec<Waiter>,
    /// Counts failed writes. A transaction that began before a failure may have read the edits that were
    /// lost, so it must not commit.
    failures: u64,
}

#[must_use = "nothing changes until it is committed"]
pub struct Transaction {
    store: Arc<GroupCommit>,
    edits: Edits,
    failures: u64,
    guard: OwnedMutexGuard<()>,
}

impl Transaction {
    pub(super) async fn begin(store: Arc<GroupCommit>) -> Self {
        let guard = store.lock.clone().lock_owned().await;
        let failures = store.queue.lock().failures;
        Self { store, edits: Edits::new(), failures, guard }
    }

    pub fn put(&mut self, key: impl Into<String>, value: &impl Serialize) {
        let bytes = serde_json::to_vec(value).expect("our own types can be written as JSON");
        self.edits.insert(key.into(), Some(bytes.into()));
    }

    pub fn delete(&mut self, key: impl Into<String>) {
        self.edits.insert(key.into(), None);
    }

    /// Returns once this transaction's edits, and all that it read, are durable. After the first poll the
    /// commit goes ahead even if the future is dropped. After an error, it may or may not have happened.
    pub async fn commit(self) -> Result<(), StoreError> {
        let Self { store, edits, failures, guard } = self;
        let (waiter, durable) = oneshot::channel();
        {
            let mut queue = store.queue.lock();
            if queue.failures != failures {
                return Err(StoreError::Io("an earlier write failed".into()));
            }
            if queue.writing.is_none() && edits.is_empty() {
                return Ok(());
            }
            queue.next.extend(edits);
            queue.waiters.push(waiter);
            if queue.writing.is_none() {
                queue.writing = Some(Arc::default());
                tokio::spawn(flush(store.clone()));
            }
        }
        drop(guard);
        durable.await.unwrap_or_else(|_| Err(StoreError::Io("the server is stopping".into())))
    }

    /// Calls `visit` on each set of edits that the backend may not have yet, oldest first.
    fn layers(&self, mut visit: impl FnMut(&Edits)) {
        let queue = self.store.queue.lock();
        queue.writing.as_deref().into_iter().chain([&queue.next, &self.edits]).for_each(&mut visit);
    }
}

/// Writes batches until none is waiting.
async fn flush(store: Arc<GroupCommit>) {
    loop {
        let (edits, mut waiters) = {
            let mut queue = store.queue.lock();
            if queue.waiters.is_empty() {
                queue.writing = None;
                return;
            }
            let edits = Arc::new(take(&mut queue.next));
            queue.writing = Some(edits.clone());
            (edits, take(&mut queue.waiters))
        };
        let written = if edits.is_empty() { Ok(()) } else { store.backend.write(edits).await };
        if let Err(error) = &written {
            tracing::error!("{error}");
            let mut queue = store.queue.lock();
            queue.failures += 1;
            queue.writing = Some(Arc::default());
            queue.next.clear();
            waiters.append(&mut queue.waiters);
        }
        for waiter in waiters {
            let _ = waiter.send(written.clone());
        }
    }
}

// Pending edits must be read before the backend. An edit leaves the queue only once the backend has it, so in
// this order a read cannot miss it.
#[async_trait]
impl ReadRows for Transaction {
    async fn bytes(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        let mut newest = None;
        self.layers(|edits| newest = edits.get(key).cloned().or(newest.take()));
        match newest {
            Some(value) => Ok(value),
            None => self.store.backend.get(key).await,
        }
    }

    async fn rows(&self, range: &KeyRange, limit: usize) -> Result<Rows, StoreError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let mut merged = Edits::new();
        self.layers(|edits| {
            let within = edits.range(range.start.clone()..range.end.clone());
            merged.extend(within.map(|(key, value)| (key.clone(), value.clone())));
        });
        let deleted = merged.values().filter(|value| value.is_none()).count();
        for (key, value) in self.store.backend.range(range, limit.saturating_add(deleted)).await? {
            merged.entry(key).or_insert(Some(value));
        }
        let rows = merged.into_iter().filter_map(|(key, value)| Some((key, value?)));
        Ok(if range.is_backwards { rows.rev().take(limit).collect() } else { rows.take(limit).collect() })
    }
}
