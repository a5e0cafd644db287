//! Single flight: one leader for each request key, and the callers who wait for it or follow its stream.
//!
//! A flight gives its result to all who have joined it. So a caller joins only under a key whose replies it
//! may have, and a reply that proves private leaves the shared key before any of it is shown.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::key::RequestKey;
use tollmesh_core::reply::{Outcome, Reply};
use tollmesh_core::request::ReplyFormat;
use tollmesh_core::run::RunId;

use super::feed::{Broken, Feed, Follower};
use crate::error::EngineError;

/// Every run takes a flight and gives it up, so they do not all share one lock.
const SHARDS: usize = 16;

#[derive(Clone)]
pub enum ReplyBody {
    Whole(Arc<Reply>),
    /// A reply that is still arriving. Only a caller that asked for [`ReplyFormat::Stream`] gets one.
    Live(Follower),
}

impl ReplyBody {
    /// The run that it comes from, and the request that was executed if it had an idempotency key.
    pub(super) fn origin(&self) -> (RunId, Option<Digest>) {
        match self {
            Self::Whole(reply) => (reply.recorded.run, reply.recorded.content),
            Self::Live(follower) => follower.origin,
        }
    }
}

/// What a waiter is told.
#[derive(Clone)]
pub(super) enum RunResult {
    Reply(ReplyBody),
    Failed(EngineError),
    /// The reply is its payer's alone, and has moved to that payer's own key.
    Private,
}

/// It closes with no result if the leader ran nothing. Each waiter then looks again, and one may take over.
pub(super) type Waiting = oneshot::Receiver<RunResult>;

struct Waiter {
    sender: oneshot::Sender<RunResult>,
    wants_stream: bool,
}

#[derive(Default)]
struct Flight {
    waiters: Vec<Waiter>,
    feed: Option<Box<Feed>>,
}

impl Flight {
    fn add_waiter(&mut self, format: ReplyFormat) -> Waiting {
        let ((sender, waiting), wants_stream) = (oneshot::channel(), format == ReplyFormat::Stream);
        if let Some(feed) = self.feed.as_ref().filter(|_| wants_stream) {
            let _ = sender.send(RunResult::Reply(ReplyBody::Live(feed.follow())));
            return waiting;
        }
        // Callers who have left are cleared whenever the list would grow, so open connections bound its size.
        if self.waiters.len() == self.waiters.capacity() {
            self.waiters.retain(|waiter| !waiter.sender.is_closed());
            self.waiters.reserve(self.waiters.len());
        }
        self.waiters.push(Waiter { sender, wants_stream });
        waiting
    }

    fn end(self, result: &RunResult) {
        for waiter in self.waiters {
            let _ = waiter.sender.send(result.clone());
        }
    }
}

#[derive(Default)]
pub(super) struct Flights([Mutex<FastMap<RequestKey, Flight>>; SHARDS]);

impl Flights {
    fn shard(&self, key: &RequestKey) -> MutexGuard<'_, FastMap<RequestKey, Flight>> {
        self.0[usize::from(key.0.0[0]) % SHARDS].lock()
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|shard| shard.lock().len()).sum()
    }

    pub fn contains(&self, key: &RequestKey) -> bool {
        self.shard(key).contains_key(key)
    }

    /// `None` if the key has no leader.
    pub fn join(&self, key: &RequestKey, format: ReplyFormat) -> Option<Waiting> {
        self.shard(key).get_mut(key).map(|flight| flight.add_waiter(format))
    }

    /// `None` if the key has a leader already.
    pub fn lead(self: &Arc<Self>, key: RequestKey) -> Option<Leader> {
        let state = LeaderState { key: Some(key), feed: None, result: None };
        self.insert(key).then(|| Leader { flights: self.clone(), state: Mutex::new(state) })
    }

    fn insert(&self, key: RequestKey) -> bool {
        match self.shard(&key).entry(key) {
            Entry::Occupied(_) => false,
            Entry::Vacant(place) => {
                place.insert(Flight::default());
                true
            }
        }
    }

    fn remove(&self, key: Option<RequestKey>) -> Flight {
        key.and_then(|key| self.shard(&key).remove(&key)).unwrap_or_default()
    }
}

/// The sole right to work on a key. Dropping it ends the flight, and tells the waiters its result.
pub(crate) struct Leader {
    flights: Arc<Flights>,
    state: Mutex<LeaderState>,
}

struct LeaderState {
    /// `None` once nobody else may join.
    key: Option<RequestKey>,
    feed: Option<Box<Feed>>,
    result: Option<RunResult>,
}

impl Leader {
    /// Sends the waiters away, and goes on under the key of the run's payer, if it has one.
    pub(super) fn make_private(&self, payers_key: Option<RequestKey>) {
        let mut state = self.state.lock();
        // If another caller has that key for the moment, the payer's replicas find the run in the journal.
        let new_key = payers_key.filter(|key| self.flights.insert(*key));
        self.flights.remove(std::mem::replace(&mut state.key, new_key)).end(&RunResult::Private);
    }

    /// Starts the stream, for the waiters who want one and for those who join later.
    pub(super) fn go_live(&self, feed: &Feed) {
        let mut state = self.state.lock();
        state.feed = Some(Box::new(feed.clone()));
        let Some(key) = &state.key else { return };
        if let Some(flight) = self.flights.shard(key).get_mut(key) {
            for waiter in flight.waiters.extract_if(.., |waiter| waiter.wants_stream) {
                let _ = waiter.sender.send(RunResult::Reply(ReplyBody::Live(feed.follow())));
            }
            flight.feed = Some(Box::new(feed.clone()));
        }
    }

    /// The waiters get it when the leader is dropped.
    pub(super) fn set_result(&self, result: &Result<Arc<Reply>, EngineError>) {
        self.state.lock().result = Some(match result {
            Ok(reply) => RunResult::Reply(ReplyBody::Whole(reply.clone())),
            Err(failure) => RunResult::Failed(failure.clone()),
        });
    }

    /// Whether all who joined have left. If so the leader must give up, since nobody can follow its stream
    /// from then on.
    pub(super) fn is_abandoned(&self) -> bool {
        let state = self.state.lock();
        let is_followed = || state.feed.as_ref().is_some_and(|feed| feed.is_followed());
        let Some(key) = &state.key else { return !is_followed() };
        let mut shard = self.flights.shard(key);
        let Some(flight) = shard.get_mut(key) else { return true };
        let is_wanted = is_followed() || flight.waiters.iter().any(|waiter| !waiter.sender.is_closed());
        flight.feed.take_if(|_| !is_wanted);
        !is_wanted
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let LeaderState { key, feed, result } = self.state.get_mut();
        let flight = self.flights.remove(*key);
        if let Some(feed) = feed {
            let is_whole = matches!(result, Some(RunResult::Reply(ReplyBody::Whole(reply)))
                if matches!(reply.recorded.outcome, Outcome::Answered { .. }));
            feed.end(if is_whole { Ok(()) } else { Err(Broken) });
        }
        if let Some(result) = result {
            flight.end(result);
        }
    }
}
