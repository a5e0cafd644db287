//! A lock for each key, which exists only while somebody holds it or waits for it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tollmesh_core::digest::{Digest, FastMap};

use crate::error::EngineError;

const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Turns(Mutex<FastMap<Digest, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    fn lock_of(&self, key: Digest) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.0.lock();
        if let Some(lock) = locks.get(&key).and_then(Weak::upgrade) {
            return lock;
        }
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(key, Arc::downgrade(&lock));
        lock
    }

    pub async fn take(&self, key: Digest) -> Result<OwnedMutexGuard<()>, EngineError> {
        let waiting = tokio::time::timeout(WAIT_TIMEOUT, self.lock_of(key).lock_owned());
        waiting.await.map_err(|_| EngineError::SettlementPending)
    }

    pub fn try_take(&self, key: Digest) -> Option<OwnedMutexGuard<()>> {
        self.lock_of(key).try_lock_owned().ok()
    }
}
