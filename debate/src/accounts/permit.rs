//! The permit that an admitted debate holds while it runs. However the debate ends, its permit makes sure
//! that it is settled.

use std::sync::Arc;
use std::time::Duration;
use tollmesh_core::shares::Permit;

use tokio_util::task::task_tracker::TaskTrackerToken;
use tollmesh_core::money::Usd;

use super::running::{RunningDebate, RunningDebates};
use super::settlement::{DebateHold, Settlement};
use crate::error::ApiError;
use crate::money::Micros;
use crate::record::{DebateStats, Record, Status, Transcript};

/// The delay between attempts to settle a debate while the store is failing.
const RETRY_DELAY: Duration = Duration::from_secs(5);

pub struct DebateOutcome {
    pub status: Status,
    /// What the caller is to pay for the debate's model calls and searches.
    pub cost: Usd,
    pub stats: DebateStats,
    pub transcript: Transcript,
}

/// Proof that a debate was admitted and its cost reserved. If it is dropped without [`Self::finish`], the
/// debate is stored as aborted and costs nothing.
#[must_use]
pub struct DebatePermit {
    settlement: Arc<Settlement>,
    running: Arc<RunningDebates>,
    record: Record,
    hold: DebateHold,
    debate: Arc<RunningDebate>,
    /// Makes a stop wait for this debate. It is handed to the task that settles the debate.
    unsettled: Option<TaskTrackerToken>,
}

impl DebatePermit {
    pub(super) fn new(
        settlement: &Arc<Settlement>,
        running: &Arc<RunningDebates>,
        record: Record,
        hold: DebateHold,
        key_id: Option<String>,
        place: Permit,
    ) -> Self {
        let (debate, unsettled) =
            (running.insert(&record, key_id, place), Some(settlement.unsettled.token()));
        Self { settlement: settlement.clone(), running: running.clone(), record, hold, debate, unsettled }
    }

    /// The debate's record as it was when admitted.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// What the debate will be charged if it ends at `cost`, for use in its closing events. It is never
    /// above the reserved cap.
    pub fn charge_for(&self, cost: Usd) -> Micros {
        if self.hold.is_free { Micros::ZERO } else { Micros::covering(cost).min(self.hold.cap) }
    }

    /// Resolves if the debate's key is revoked, its account is disabled, or the server stops. The holder
    /// should then stop the models, finish as `Aborted`, and send the error as its dialect's error event.
    pub fn cancelled(&self) -> impl Future<Output = ApiError> + Send + use<> {
        let debate = self.debate.clone();
        async move { debate.cancelled().await }
    }

    /// Settles the debate. That is durable when the future resolves, so send the closing events only
    /// afterwards. It goes ahead even if the future is dropped. After an error, the debate counts as failed.
    pub fn finish(mut self, outcome: DebateOutcome) -> impl Future<Output = Result<Record, ApiError>> + Send {
        let DebateOutcome { status, cost, stats, transcript } = outcome;
        let status = if status == Status::Running { Status::Aborted } else { status };
        let cost = self.charge_for(cost);
        let stored = self.start_settling(Record { status, cost, stats, ..self.record.clone() }, transcript);
        async move { stored.await.unwrap_or_else(|_| Err(ApiError::stopping())) }
    }

    /// Settles the debate in a task of its own. If the store fails, the task keeps trying to store the debate
    /// as failed, so that its reservation is released.
    fn start_settling(
        &mut self,
        record: Record,
        transcript: Transcript,
    ) -> tokio::sync::oneshot::Receiver<Result<Record, ApiError>> {
        let (settlement, unsettled) = (self.settlement.clone(), self.unsettled.take());
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.running.remove(&record.id);
        let is_cut_short = record.status != Status::Completed && settlement.stopping.is_cancelled();
        let is_for_next_start = is_cut_short && self.hold.survives_restart;
        // Without a runtime the process is exiting. Then, as for a debate that is to be run again, the hold
        // stays in the store for the next start to recover.
        let runtime = tokio::runtime::Handle::try_current().ok().filter(|_| !is_for_next_start);
        let Some(runtime) = runtime else { return receiver };
        runtime.spawn(async move {
            let ended = settlement.settle(record.clone(), &transcript).await;
            let mut is_stored = ended.is_ok();
            let _ = sender.send(ended.map_err(ApiError::from));
            while !is_stored && !settlement.stopping.is_cancelled() {
                tokio::time::sleep(RETRY_DELAY).await;
                let failed = Record { status: Status::Failed, cost: Micros::ZERO, ..record.clone() };
                is_stored = settlement.settle(failed, &Transcript::default()).await.is_ok();
            }
            drop(unsettled);
        });
        receiver
    }
}

impl Drop for DebatePermit {
    fn drop(&mut self) {
        if self.unsettled.is_some() {
            let record = Record { status: Status::Aborted, ..self.record.clone() };
            drop(self.start_settling(record, Transcript::default()));
        }
    }
}
