//! Settles `upto` payments once their work is done, for what it cost.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Collector, Settlement};
use tollmesh_core::run::{RunId, StoredRun};
use tollmesh_store::JournalError;

use crate::state::Engine;

const INTERVAL: Duration = Duration::from_secs(2);
/// For this long, a payment that any coordinator could settle is left to the one that did its work.
const HEAD_START: Duration = Duration::from_secs(30);
/// How long a failed settlement counts against `upto_exposure`.
const FAILURE_MEMORY: Duration = Duration::from_secs(3600);
/// How long a caller waits for its payment's settlement, and how often it looks.
const RECEIPT_TIMEOUT: Duration = Duration::from_secs(25);
const RECEIPT_POLL: Duration = Duration::from_millis(25);

/// Starts to settle a run that this coordinator has just finished, if it is such a payment's.
pub(crate) fn collect_now(engine: &Arc<Engine>, run: Arc<StoredRun>) {
    if collector_of(engine, &run).is_some_and(|collector| collector != Collector::Another) {
        start_collecting(engine, run);
    }
}

fn collector_of(engine: &Engine, run: &StoredRun) -> Option<Collector> {
    let bound = run.run.bound_payment().filter(|_| run.uncollected() != Amount::ZERO)?;
    Some(engine.settler.deferral(&bound.payment).map_or(Collector::Another, |terms| terms.collector))
}

fn start_collecting(engine: &Arc<Engine>, run: Arc<StoredRun>) {
    let Some(turn) =
        run.run.bound_payment().and_then(|bound| engine.collections.try_take(bound.payment.id.0))
    else {
        return;
    };
    let collecting = engine.clone();
    engine.tasks.spawn(async move {
        if let Err(why) = collect(&collecting, &run).await {
            tracing::debug!(run = %run.id, "a settlement could not be recorded: {why}");
        }
        drop(turn);
    });
}

async fn collect(engine: &Engine, run: &StoredRun) -> Result<(), JournalError> {
    let (deferred, Some(bound)) = (&engine.journal.deferred, run.run.bound_payment()) else { return Ok(()) };
    if deferred.get(run.id).await?.is_none_or(|unsettled| unsettled.failed_at.is_some()) {
        return Ok(());
    }
    // Nobody waits for a read's record, and a crash that lost it would give back what the chain had taken.
    engine.journal.flush().await?;
    match engine.settler.collect(&bound.payment, run.uncollected()).await {
        Settlement::Landed { transaction, is_final, .. } => {
            deferred.land(run.id, &transaction, is_final).await.map(drop)
        }
        Settlement::Refused { reason } => {
            tracing::warn!(run = %run.id, "an upto payment was served, and cannot be settled: {reason}");
            deferred.fail(run.id).await
        }
        Settlement::NotAttempted { reason }
        | Settlement::Unknown { reason }
        | Settlement::Unattributed { reason, .. } => {
            tracing::info!(run = %run.id, "an upto payment is not settled yet: {reason}");
            Ok(())
        }
    }
}

/// Takes up what a crash, a failure or another coordinator has left. It runs until the journal closes.
pub(crate) async fn keep_collecting(engine: Arc<Engine>) {
    while engine.journal.may_recover().await {
        let _ = look_at_all(&engine).await;
        let _ = engine.exposure.forget_settled(&engine.journal).await;
        sleep(INTERVAL).await;
    }
}

async fn look_at_all(engine: &Arc<Engine>) -> Result<(), JournalError> {
    let (journal, now) = (&engine.journal, engine.now());
    for unsettled in journal.deferred.all().await? {
        if let Some(failed_at) = unsettled.failed_at {
            if journal.cluster.is_primary() && now.since(failed_at) >= FAILURE_MEMORY {
                journal.deferred.write_off(unsettled.run).await?;
            }
            continue;
        }
        let Some(run) = journal.runs.get(unsettled.run).await? else { continue };
        let finished = run.run.freshness().map(|freshness| freshness.recorded_at).unwrap_or_default();
        let is_ours = match collector_of(engine, &run) {
            None => false,
            Some(Collector::This) => true,
            Some(Collector::Any) if !journal.cluster.is_shared() => true,
            Some(Collector::Any) => journal.cluster.is_primary() && now.since(finished) >= HEAD_START,
            // Once it has expired, the chain tells anyone what became of it.
            Some(Collector::Another) => {
                journal.cluster.is_primary()
                    && run.run.bound_payment().is_some_and(|bound| bound.payment.expires_at < now)
            }
        };
        if is_ours && !engine.stopping.is_cancelled() {
            start_collecting(engine, run);
        }
    }
    Ok(())
}

/// Waits a while for a finished run's payment to be settled or refused.
pub async fn until_collected(engine: &Engine, run: RunId) {
    let is_open =
        async || matches!(engine.journal.deferred.get(run).await, Ok(Some(open)) if open.failed_at.is_none());
    let waiting = async {
        while is_open().await {
            sleep(RECEIPT_POLL).await;
        }
    };
    let _ = timeout(RECEIPT_TIMEOUT, waiting).await;
}
