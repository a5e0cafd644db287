//! What happens with no caller: runs end in their time, and pending payments are asked after.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tollmesh_core::payment::Settlement;
use tollmesh_core::run::RunId;
use tollmesh_store::JournalError;

use super::{Clock, Engine};

const TICK: Duration = Duration::from_millis(200);
/// A simulated hour of real ticks would take most of a simulation's time.
const SIMULATED_TICK: Duration = Duration::from_secs(1);
const ASK_FIRST: Duration = Duration::from_millis(500);
const ASK_MAX: Duration = Duration::from_secs(10);
/// After an hour, a payment is asked after every five minutes.
const STALE: (Duration, Duration) = (Duration::from_secs(3600), Duration::from_secs(300));
const QUESTIONS_AT_ONCE: usize = 64;

impl Engine {
    /// Runs until the journal closes or fails for good.
    pub(super) async fn keep_up(self: Arc<Self>) {
        while self.keep_up_this_term().await.is_err() && self.journal.may_recover().await {}
    }

    async fn keep_up_this_term(self: &Arc<Self>) -> Result<(), JournalError> {
        let turns = Arc::new(Semaphore::new(QUESTIONS_AT_ONCE));
        let mut asking: BTreeMap<RunId, JoinHandle<Option<()>>> = BTreeMap::new();
        loop {
            while self.journal.sweep(self.now()).await? {
                tokio::task::yield_now().await;
            }
            asking.retain(|_, task| !task.is_finished());
            // Asking may settle, so only one coordinator does it.
            for id in self.journal.unresolved()?.into_iter().filter(|_| self.journal.is_eldest()) {
                asking.entry(id).or_insert_with(|| tokio::spawn(self.clone().ask_after(id, turns.clone())));
            }
            sleep(if matches!(self.clock, Clock::System) { TICK } else { SIMULATED_TICK }).await;
        }
    }

    async fn ask_after(self: Arc<Self>, id: RunId, turns: Arc<Semaphore>) -> Option<()> {
        let mut pause = ASK_FIRST;
        loop {
            sleep(pause).await;
            let turn = turns.acquire().await;
            let run =
                self.journal.run(id).ok()?.filter(|run| run.is_pending() && self.journal.is_eldest())?;
            let tender = run.tender()?;
            let settlement = self.journal.in_this_term(self.settler.resolve(&tender.payment)).await.ok()?;
            drop(turn);
            let is_stale = tender.flag.is_some() || self.now().since(tender.bound_at) > STALE.0;
            pause = if is_stale { STALE.1 } else { (pause * 2).min(ASK_MAX) };
            match &settlement {
                // That this question reached nobody says nothing of the first attempt.
                Settlement::Unknown { .. } | Settlement::NotAttempted { .. } => continue,
                Settlement::Landed { .. } => tracing::info!(run = %id, "a pending payment landed"),
                Settlement::Refused { reason } => {
                    tracing::info!(run = %id, "a pending payment failed: {reason}")
                }
                Settlement::SaidUsed { reason } => {
                    tracing::warn!(run = %id, "a payment is flagged: {reason}")
                }
            }
            let has_landed = matches!(settlement, Settlement::Landed { .. });
            let resolved = self.journal.resolve(id, settlement, self.now()).await;
            if has_landed && resolved.is_err() && matches!(self.journal.run(id), Ok(None)) {
                tracing::error!(run = %id, "a payment landed after it was resolved; its payer may be owed");
            }
            resolved.ok()?;
        }
    }
}
