//! Open keys by their digests. The store checks again, with each debit, that a key is open.

use std::sync::Arc;

use parking_lot::RwLock;
use tollmesh_core::digest::{Digest, FastMap};

use crate::backend::{BalanceKey, Change, Edit, KeyQuery, News, Store};
use crate::error::JournalError;

/// This table never has a row. Deleting a key's digest from it tells other coordinators that the key is closed.
const CLOSED: &str = "balances.closed";
const CACHED_KEYS_MAX: usize = 50_000;

#[derive(Clone)]
pub(super) struct KeyCache {
    store: Arc<dyn Store>,
    cached: Arc<RwLock<Cached>>,
}

#[derive(Default)]
struct Cached {
    keys: FastMap<Digest, Arc<BalanceKey>>,
    /// Counts the times that keys were forgotten, so that a read from before then is not cached.
    generation: u64,
}

impl Cached {
    fn forget(&mut self, digest: Option<Digest>) {
        self.generation += 1;
        match digest {
            Some(digest) => drop(self.keys.remove(&digest)),
            None => self.keys.clear(),
        }
    }
}

impl KeyCache {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let cached = Arc::<RwLock<Cached>>::default();
        let followed = cached.clone();
        store.cluster().followers.write().push(Box::new(move |news| match news {
            News::Record { table: CLOSED, key, .. } => {
                followed.write().forget(key.try_into().ok().map(Digest))
            }
            News::Everything => followed.write().forget(None),
            _ => {}
        }));
        Self { store, cached }
    }

    pub async fn get(&self, digest: Digest) -> Result<Option<Arc<BalanceKey>>, JournalError> {
        let generation = {
            let cached = self.cached.read();
            if let Some(key) = cached.keys.get(&digest) {
                return Ok(Some(key.clone()));
            }
            cached.generation
        };
        let key = self.store.keys(KeyQuery::Digest(digest)).await?.pop();
        let key = key.filter(|key| !key.is_closed).map(Arc::new);
        let mut cached = self.cached.write();
        if cached.keys.len() >= CACHED_KEYS_MAX {
            cached.keys.clear();
        }
        if let Some(key) = key.clone().filter(|_| cached.generation == generation) {
            cached.keys.insert(digest, key);
        }
        Ok(key)
    }

    /// Submits `change`, and closes these keys in the same commit. Returns whether it was applied.
    pub async fn close(&self, keys: &[BalanceKey], mut change: Change) -> Result<bool, JournalError> {
        change.edits.extend(keys.iter().map(|key| Edit::delete(CLOSED, key.digest.0).announced()));
        change.keys.extend(keys.iter().cloned().map(BalanceKey::closed));
        let (commit, cached) = (self.store.submit(change), self.cached.clone());
        let digests: Vec<_> = keys.iter().map(|key| key.digest).collect();
        // The change is applied even if its caller hangs up, so the keys must be forgotten then too.
        let closing = tokio::spawn(async move {
            let was_applied = commit.was_applied().await;
            let mut cached = cached.write();
            digests.into_iter().for_each(|digest| cached.forget(Some(digest)));
            was_applied
        });
        closing.await.map_err(|_| JournalError::Closed)?
    }
}
