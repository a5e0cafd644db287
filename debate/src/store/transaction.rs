//! Transactions, and the group commit that makes them durable.

use std::mem::take;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use serde::Serialize;
use tokio::sync::{OwnedMutexGuard, oneshot};

use super::{Edits, Read, Rows, Span, Store, StoreError};

type Waiter = oneshot::Sender<Result<(), StoreError>>;

/// What is committed, but not yet durable.
#[derive(Default)]
pub(super) struct Queue {
    writing: Option<Arc<Edits>>,
    next: Edits,
    waiters: Vec<Waiter>,
    /// A transaction that began before a write failed may have read from that write.
    failures: u64,
}

#[must_use = "nothing changes until it is committed"]
pub struct Transaction {
    store: Store,
    edits: Edits,
    failures: u64,
    turn: OwnedMutexGuard<()>,
}

impl Transaction {
    pub(super) async fn begin(store: Store) -> Self {
        let turn = store.0.turn.clone().lock_owned().await;
        let failures = store.0.queue.lock().failures;
        Self { store, edits: Edits::new(), failures, turn }
    }

    pub fn put(&mut self, key: impl Into<String>, value: &impl Serialize) {
        let bytes = serde_json::to_vec(value).expect("our own types can be written as JSON");
        self.edits.insert(key.into(), Some(bytes.into()));
    }

    pub fn delete(&mut self, key: impl Into<String>) {
        self.edits.insert(key.into(), None);
    }

    /// Returns once its edits, and all that it read, are durable. Once polled, it happens even if it is
    /// dropped. After an error it may or may not have happened.
    pub async fn commit(self) -> Result<(), StoreError> {
        let Self { store, edits, failures, turn } = self;
        let (waiter, durable) = oneshot::channel();
        {
            let mut queue = store.0.queue.lock();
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
        drop(turn);
        durable.await.unwrap_or_else(|_| Err(StoreError::Io("the server is stopping".into())))
    }

    /// Runs `look` on each layer of edits that the backend may not have yet, oldest first.
    fn layers(&self, mut look: impl FnMut(&Edits)) {
        let queue = self.store.0.queue.lock();
        queue.writing.as_deref().into_iter().chain([&queue.next, &self.edits]).for_each(&mut look);
    }
}

async fn flush(store: Store) {
    loop {
        let (edits, mut waiters) = {
            let mut queue = store.0.queue.lock();
            if queue.waiters.is_empty() {
                queue.writing = None;
                return;
            }
            let edits = Arc::new(take(&mut queue.next));
            queue.writing = Some(edits.clone());
            (edits, take(&mut queue.waiters))
        };
        let written = if edits.is_empty() { Ok(()) } else { store.0.backend.write(edits).await };
        if let Err(error) = &written {
            tracing::error!("{error}");
            let mut queue = store.0.queue.lock();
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

// The layers are read before the backend: an edit leaves them only once the backend has it.
#[async_trait]
impl Read for Transaction {
    async fn bytes(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        let mut newest = None;
        self.layers(|edits| newest = edits.get(key).cloned().or(newest.take()));
        match newest {
            Some(value) => Ok(value),
            None => self.store.bytes(key).await,
        }
    }

    async fn rows(&self, span: &Span, limit: usize) -> Result<Rows, StoreError> {
        if span.is_empty() {
            return Ok(Vec::new());
        }
        let mut merged = Edits::new();
        self.layers(|edits| {
            let within = edits.range(span.start.clone()..span.end.clone());
            merged.extend(within.map(|(key, value)| (key.clone(), value.clone())));
        });
        let deleted = merged.values().filter(|value| value.is_none()).count();
        for (key, value) in self.store.rows(span, limit.saturating_add(deleted)).await? {
            merged.entry(key).or_insert(Some(value));
        }
        let rows = merged.into_iter().filter_map(|(key, value)| Some((key, value?)));
        Ok(if span.is_backwards { rows.rev().take(limit).collect() } else { rows.take(limit).collect() })
    }
}
