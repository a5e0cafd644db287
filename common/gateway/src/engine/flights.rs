//! One worker for each request key, and the callers who wait for it or follow its stream.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::reply::{Outcome, Reply};
use tollmesh_core::request::{Form, ProxyRequest, RequestKey, Wanted};

use super::Engine;
use super::feed::{Broken, Feed, Follower, Head};
use crate::failure::Failure;

#[derive(Clone)]
pub enum Given {
    Whole(Arc<Reply>),
    /// Only to a caller that asked for [`Form::Stream`].
    Live(Follower),
}

impl Given {
    pub(super) fn content(&self) -> Option<Digest> {
        match self {
            Self::Whole(reply) => reply.recorded.content,
            Self::Live(follower) => follower.content,
        }
    }
}

/// What a run came to, for all who waited.
pub(super) type Landing = Result<Arc<Reply>, Failure>;
/// Closed with nothing if the leader ran nothing; each waiter then looks again, and one may take over.
pub(super) type Waiting = oneshot::Receiver<Result<Given, Failure>>;

struct Waiter {
    sender: oneshot::Sender<Result<Given, Failure>>,
    follows: bool,
}

#[derive(Default)]
struct Flight {
    waiters: Vec<Waiter>,
    feed: Option<Box<Feed>>,
}

impl Flight {
    fn add(&mut self, form: Form) -> Waiting {
        let ((sender, waiting), follows) = (oneshot::channel(), form == Form::Stream);
        if let Some(feed) = self.feed.as_ref().filter(|_| follows) {
            let _ = sender.send(Ok(Given::Live(feed.follow())));
            return waiting;
        }
        // Callers who gave up are cleared whenever the list would grow, so it is bounded by open connections.
        if self.waiters.len() == self.waiters.capacity() {
            self.waiters.retain(|waiter| !waiter.sender.is_closed());
            self.waiters.reserve(self.waiters.len());
        }
        self.waiters.push(Waiter { sender, follows });
        waiting
    }
}

#[derive(Default)]
pub(super) struct Flights(Mutex<FastMap<RequestKey, Flight>>);

impl Flights {
    pub fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub fn join(&self, wanted: &Wanted) -> Option<Waiting> {
        self.join_as(&wanted.key, wanted.form)
    }

    pub fn join_as(&self, key: &RequestKey, form: Form) -> Option<Waiting> {
        self.0.lock().get_mut(key).map(|flight| flight.add(form))
    }

    /// For a flight's leader: starts the stream, for those who wait for one and those who come later.
    pub fn go_live(&self, request: &ProxyRequest, mut head: Head) -> Option<Feed> {
        request.redact(&mut head.headers);
        let feed = Feed::new(head, request.wanted.content());
        let mut flights = self.0.lock();
        let flight = flights.get_mut(&request.wanted.key)?;
        for waiter in flight.waiters.extract_if(.., |waiter| waiter.follows) {
            let _ = waiter.sender.send(Ok(Given::Live(feed.follow())));
        }
        flight.feed = Some(Box::new(feed.clone()));
        Some(feed)
    }

    /// For a leader that may give up: true if all its callers have gone. It must then give up, and
    /// whoever comes meanwhile looks again.
    pub fn desert(&self, key: &RequestKey) -> bool {
        let mut flights = self.0.lock();
        let Some(flight) = flights.get_mut(key) else { return true };
        let is_wanted = flight.waiters.iter().any(|waiter| !waiter.sender.is_closed())
            || flight.feed.as_ref().is_some_and(|feed| feed.is_followed());
        flight.feed.take_if(|_| !is_wanted);
        !is_wanted
    }
}

/// The right to work on a key.
pub(super) struct Lead {
    pub engine: Arc<Engine>,
    key: RequestKey,
    pub landing: Option<Landing>,
}

impl Lead {
    pub fn take(engine: &Arc<Engine>, wanted: &Wanted) -> Result<Self, Waiting> {
        match engine.flights.0.lock().entry(wanted.key) {
            Entry::Occupied(mut flight) => Err(flight.get_mut().add(wanted.form)),
            Entry::Vacant(place) => {
                place.insert(Flight::default());
                Ok(Self { engine: engine.clone(), key: wanted.key, landing: None })
            }
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        let Flight { waiters, feed } = self.engine.flights.0.lock().remove(&self.key).unwrap_or_default();
        if let Some(feed) = feed {
            let reply = self.landing.as_ref().and_then(|landing| landing.as_ref().ok());
            let is_whole =
                reply.is_some_and(|reply| matches!(reply.recorded.outcome, Outcome::Answered { .. }));
            feed.end(if is_whole { Ok(()) } else { Err(Broken) });
        }
        if let Some(landing) = &self.landing {
            for waiter in waiters {
                let _ = waiter.sender.send(landing.clone().map(Given::Whole));
            }
        }
    }
}
