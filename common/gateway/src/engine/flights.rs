//! One worker for each request key, and the callers who wait for it.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollmesh_core::digest::FastMap;
use tollmesh_core::reply::Reply;
use tollmesh_core::request::RequestKey;

use super::Engine;
use crate::failure::Failure;

/// What a run came to, for all who waited.
pub(super) type Landing = Result<Arc<Reply>, Failure>;
/// Closed with nothing if the leader ran nothing; each waiter then looks again, and one may take over.
pub(super) type Waiting = oneshot::Receiver<Landing>;

#[derive(Default)]
pub(super) struct Flights(Mutex<FastMap<RequestKey, Vec<oneshot::Sender<Landing>>>>);

fn add(waiters: &mut Vec<oneshot::Sender<Landing>>) -> Waiting {
    // Callers who gave up are cleared whenever the list would grow, so it is bounded by open connections.
    if waiters.len() == waiters.capacity() {
        waiters.retain(|waiter| !waiter.is_closed());
        waiters.reserve(waiters.len());
    }
    let (waiter, waiting) = oneshot::channel();
    waiters.push(waiter);
    waiting
}

impl Flights {
    pub fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub fn join(&self, key: &RequestKey) -> Option<Waiting> {
        self.0.lock().get_mut(key).map(add)
    }
}

/// The right to work on a key.
pub(super) struct Lead {
    pub engine: Arc<Engine>,
    key: RequestKey,
    pub landing: Option<Landing>,
}

impl Lead {
    pub fn take(engine: &Arc<Engine>, key: RequestKey) -> Result<Self, Waiting> {
        match engine.flights.0.lock().entry(key) {
            Entry::Occupied(mut waiters) => Err(add(waiters.get_mut())),
            Entry::Vacant(place) => {
                place.insert(Vec::new());
                Ok(Self { engine: engine.clone(), key, landing: None })
            }
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        let waiters = self.engine.flights.0.lock().remove(&self.key).unwrap_or_default();
        if let Some(landing) = &self.landing {
            for waiter in waiters {
                let _ = waiter.send(landing.clone());
            }
        }
    }
}
