//! Work that a target accepts with a 202 and finishes later.
//!
//! Such a target names a path in `x-tollmesh-outcome`, which answers once the work has ended. The caller gets its 202
//! at once, but the run stays open and its money stays held until then. So work that fails is credited.

use async_trait::async_trait;
use http::{Method, StatusCode};
use tollmesh_core::money::Usd;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::reply::Answer;
use tollmesh_core::targets::{Reuse, RouteMatch};
use tollmesh_engine::{Feed, FetchError, Gate, Head};

const HEADER: &str = "x-tollmesh-outcome";

/// Passes everything on to a run's gate, and keeps the feed, so that a reply can be ended before its run is.
pub(super) struct WatchedGate<'a> {
    gate: &'a mut dyn Gate,
    feed: Option<Feed>,
}

impl<'a> WatchedGate<'a> {
    pub fn new(gate: &'a mut dyn Gate) -> Self {
        Self { gate, feed: None }
    }

    pub fn end_reply(self) {
        if let Some(feed) = self.feed {
            feed.end(Ok(()));
        }
    }
}

#[async_trait]
impl Gate for WatchedGate<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        self.gate.open().await
    }

    fn report_cost(&mut self, cost: Usd) {
        self.gate.report_cost(cost);
    }

    fn streams(&self) -> bool {
        self.gate.streams()
    }

    fn feed(&mut self, mut head: Head) -> Option<Feed> {
        head.headers.remove(HEADER);
        self.feed = self.gate.feed(head);
        self.feed.clone()
    }
}

/// Takes the header out of the `answer` to `sent`, and returns the request that asks for the outcome, if there is one
/// to wait for.
pub(super) fn take_request(
    answer: &mut Answer,
    route_match: &RouteMatch,
    sent: &Outbound,
) -> Option<Outbound> {
    let path = String::from_utf8_lossy(answer.headers.get(HEADER)?).into_owned();
    answer.headers.remove(HEADER);
    let is_pending = answer.status == StatusCode::ACCEPTED && path.starts_with('/');
    let route = route_match.route();
    if !is_pending || route_match.is_free() || route.idempotent || route.reuse == Some(Reuse::None) {
        return None;
    }
    let mut target = sent.target.clone();
    target.path = format!("{}{path}", route_match.target.base).parse().ok()?;
    Some(Outbound { method: Method::GET, target, headers: Vec::new(), body: Default::default() })
}
