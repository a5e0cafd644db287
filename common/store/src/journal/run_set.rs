//! The runs that one look-up found, and what they mean for its caller.

use std::sync::Arc;

use smallvec::SmallVec;
use tollmesh_core::key::RequestKey;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::reply::{Freshness, Match, ReplyQuery, UrlWrite, add_to_serving};
use tollmesh_core::run::{Payer, RequestOrder, RunId, State, StoredRun, TIME_TO_PAY};
use tollmesh_core::time::Timestamp;

use crate::backend::Claim;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// Its idempotency key was used for a different request.
    Conflict,
    /// This run's reply serves the caller. A write's is in the journal, and a read's may be only in the cache.
    Done(Arc<StoredRun>),
    /// A different write to its URL has succeeded since this one was answered.
    Superseded,
    Settling(RunId),
    /// It is paid for, and waits for someone to bring the request again.
    Paid(Arc<StoredRun>),
    /// A task is working on it.
    Busy,
}

#[derive(Default)]
pub struct RunSet {
    pub(super) runs: Vec<Arc<StoredRun>>,
    /// Those whose replies a challenge has extended.
    pub(super) extended: Vec<RunId>,
    pub(super) last_write: Option<UrlWrite>,
}

impl RunSet {
    /// However long ago it ended.
    pub fn of_payment(&self, payment: PaymentId) -> Option<&Arc<StoredRun>> {
        self.runs
            .iter()
            .find(|stored| stored.run.bound_payment().is_some_and(|bound| bound.payment.id == payment))
    }

    fn under(&self, key: RequestKey) -> impl Iterator<Item = &Arc<StoredRun>> {
        self.runs.iter().filter(move |run| run.key() == Some(key))
    }

    /// The runs whose payment has no known outcome, and is not being tried for the first time.
    pub fn unresolved(&self) -> impl Iterator<Item = &Arc<StoredRun>> {
        self.runs.iter().filter(|stored| stored.run.state == State::Settling && stored.owner.is_none())
    }

    pub fn remove(&mut self, ids: &[RunId]) {
        self.runs.retain(|stored| !ids.contains(&stored.id));
    }

    /// The finished runs under a key, oldest first.
    pub fn finished_under(&self, key: RequestKey) -> SmallVec<[(RunId, Freshness); 2]> {
        let mut runs: SmallVec<_> =
            self.under(key).filter_map(|stored| Some((stored.id, stored.run.freshness()?))).collect();
        runs.sort_by_key(|(id, freshness): &(RunId, Freshness)| (freshness.recorded_at, *id));
        runs
    }

    /// The run under this key that a task is working on.
    pub fn owned_under(&self, key: RequestKey) -> Option<&Arc<StoredRun>> {
        self.under(key).find(|run| run.owner.is_some())
    }

    pub fn find(&self, query: &ReplyQuery) -> Found {
        let mut serving = SmallVec::<[_; 2]>::new();
        self.finished_under(query.key)
            .into_iter()
            .for_each(|run| drop(add_to_serving(&mut serving, run, |run| run.1)));
        let by_id = |(id, _): &(RunId, _)| self.runs.iter().find(|run| run.id == *id);
        let runs =
            serving.iter().filter_map(by_id).chain(self.under(query.key).filter(|run| run.is_unfinished()));

        let mut found = Found::Nothing;
        for stored in runs.filter(|run| query.arrived < run.keyed_until()) {
            match self.judge(stored, query) {
                Found::Conflict => return Found::Conflict,
                Found::Nothing => {}
                this if !matches!(found, Found::Done(_)) => found = this,
                _ => {}
            }
        }
        found
    }

    fn judge(&self, stored: &Arc<StoredRun>, query: &ReplyQuery) -> Found {
        let content = stored.run.request().and_then(RequestOrder::content);
        match stored.run.state {
            State::Done(freshness) => {
                let freshness = if self.extended.contains(&stored.id) {
                    freshness.pinned_for_at_least(TIME_TO_PAY)
                } else {
                    freshness
                };
                match query.judge(stored.id, freshness, content, || self.last_write) {
                    Match::Conflict => Found::Conflict,
                    _ if stored.owner.is_some() => Found::Busy,
                    Match::Serves => Found::Done(stored.clone()),
                    Match::Superseded => Found::Superseded,
                    Match::Unusable => Found::Nothing,
                }
            }
            _ if query.conflicts_with(content) => Found::Conflict,
            _ if stored.owner.is_some() => Found::Busy,
            State::Settling => Found::Settling(stored.id),
            State::Paid { .. } => Found::Paid(stored.clone()),
            _ => Found::Busy,
        }
    }

    /// Says that `key` has no runs but these. With a `payer`, only that payer's runs matter.
    pub fn claim(&self, key: RequestKey, arrived: Timestamp, payer: Option<Payer>) -> Claim {
        Claim {
            key,
            arrived,
            payer,
            seen: self.under(key).filter(|run| !run.is_unfinished()).map(|run| run.id).collect(),
        }
    }
}
