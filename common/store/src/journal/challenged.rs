//! The runs whose replies last a little longer, because an unpaid call for them was challenged.
//!
//! A stock client sends every call unpaid first. If the reply is its payer's alone, that call is challenged, and
//! its payment comes a moment later. Under a TTL of 0 the reply would be gone by then, and a replica would
//! repeat the write.

use std::collections::BTreeSet;
use std::time::Duration;

use tollmesh_core::key::RequestKey;
use tollmesh_core::reply::Freshness;
use tollmesh_core::run::{Run, RunId};
use tollmesh_core::time::Timestamp;

use crate::disk::Edit;

pub(super) const TABLE: &str = "journal.challenged";
/// How long such a reply lasts at least.
const TIME_TO_PAY: Duration = Duration::from_secs(5);

type Candidate = ([u8; 16], RunId);

#[derive(Default)]
pub(super) struct ChallengedRuns {
    /// Wallets' runs with a shorter TTL, by the family of their key, since an unpaid call names no payer.
    candidates: BTreeSet<Candidate>,
    /// Mirrors the table.
    challenged: BTreeSet<RunId>,
}

fn candidate(id: RunId, run: &Run) -> Option<Candidate> {
    let order = run.request().filter(|_| run.bound_payment().is_some())?;
    (Duration::from_millis(order.ttl_millis.into()) < TIME_TO_PAY).then(|| (order.key.family(), id))
}

impl ChallengedRuns {
    pub fn insert(&mut self, id: RunId, run: &Run) {
        self.candidates.extend(candidate(id, run));
    }

    pub fn remove(&mut self, id: RunId, run: &Run) {
        if let Some(candidate) = candidate(id, run) {
            self.candidates.remove(&candidate);
        }
    }

    /// The runs of any payer that a challenge for the request `shared` may concern.
    pub fn candidates_for(&self, shared: RequestKey) -> Vec<RunId> {
        let family = shared.family();
        self.candidates.range((family, RunId(0))..=(family, RunId(u64::MAX))).map(|(_, id)| *id).collect()
    }

    pub fn contains(&self, id: RunId) -> bool {
        self.challenged.contains(&id)
    }

    /// The life of a run's reply, with any extension.
    pub fn freshness_of(&self, id: RunId, freshness: Freshness) -> Freshness {
        if self.contains(id) { freshness.pinned_for_at_least(TIME_TO_PAY) } else { freshness }
    }

    /// Whether a reply is too old for any challenge to extend it.
    pub fn is_past(freshness: Freshness, now: Timestamp) -> bool {
        freshness.recorded_at + TIME_TO_PAY <= now
    }

    pub fn edit(id: RunId, is_challenged: bool) -> Edit {
        let key = id.0.to_be_bytes();
        if is_challenged { Edit::put(TABLE, key, Vec::new()) } else { Edit::delete(TABLE, key) }
    }

    /// Follows a change to the table, made here or by another coordinator.
    pub fn apply(&mut self, key: &[u8], is_present: bool) {
        let Ok(id) = key.try_into().map(|key| RunId(u64::from_be_bytes(key))) else { return };
        if is_present {
            self.challenged.insert(id);
        } else {
            self.challenged.remove(&id);
        }
    }
}
