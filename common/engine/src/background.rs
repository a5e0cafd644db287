//! What happens with no caller: runs end when their time is over, and pending payments are looked into.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tollmesh_core::payment::Settlement;
use tollmesh_core::run::RunId;
use tollmesh_store::JournalError;
use tollmesh_store::journal::News;

use super::request::mirror;
use super::state::Engine;

/// How often a gateway looks for runs whose time is over.
pub const TICK: Duration = Duration::from_millis(200);

/// The shortest and the longest pause between questions about one pending payment.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(10));
/// A payment that has been pending for this long, or is flagged, is asked about less often.
const STALE_AFTER: Duration = Duration::from_secs(3600);
const STALE_INTERVAL: Duration = Duration::from_secs(300);
const RESOLVED_AT_ONCE: usize = 64;

/// Starts the engine's background tasks, which end when its journal closes.
pub fn start(engine: Engine) -> Arc<Engine> {
    let engine = Arc::new(engine);
    let weak = Arc::downgrade(&engine);
    engine.journal.cluster.follow(move |news| match (weak.upgrade(), news) {
        (Some(engine), News::Reply(key)) => engine.cache.forget(Some(key)),
        (Some(engine), News::Everything) => engine.cache.forget(None),
        (Some(engine), News::Record { table: mirror::STREAM_REQUESTS, key, .. }) => {
            mirror::publish(engine, key)
        }
        _ => {}
    });
    let ticking = engine.clone();
    tokio::spawn(async move {
        while keep_sweeping(&ticking).await.is_err() && ticking.journal.may_recover().await {}
    });
    tokio::spawn(crate::finality::keep_watching(engine.clone()));
    for escrow in engine.escrows() {
        tokio::spawn(crate::channels::keep_tending(engine.clone(), escrow));
    }
    if engine.settler.can_defer() {
        tokio::spawn(crate::deferred::keep_collecting(engine.clone()));
    }
    if engine.journal.cluster.is_shared() {
        tokio::spawn(mirror::keep_clearing_copies(engine.clone()));
    }
    engine
}

/// Runs until the journal fails or closes.
async fn keep_sweeping(engine: &Arc<Engine>) -> Result<(), JournalError> {
    let (journal, turns) = (&engine.journal, Arc::new(Semaphore::new(RESOLVED_AT_ONCE)));
    let mut resolving: BTreeMap<RunId, JoinHandle<Option<()>>> = BTreeMap::new();
    loop {
        while journal.runs.sweep().await? {
            tokio::task::yield_now().await;
        }
        resolving.retain(|_, task| !task.is_finished());
        // Asking about a payment may settle it, so only one coordinator does that.
        if journal.cluster.is_primary() {
            for id in journal.runs.unresolved().await?.iter().map(|run| run.id) {
                resolving
                    .entry(id)
                    .or_insert_with(|| tokio::spawn(resolve(engine.clone(), id, turns.clone())));
            }
            journal.balances.drain_closed().await?;
        }
        sleep(engine.tick).await;
    }
}

/// Asks what became of a run's payment, until that is known.
async fn resolve(engine: Arc<Engine>, id: RunId, turns: Arc<Semaphore>) -> Option<()> {
    let (journal, mut pause, mut last_reason) = (&engine.journal, BACKOFF.0, String::new());
    loop {
        sleep(pause).await;
        let turn = turns.acquire().await;
        let stored = journal.runs.get(id).await.ok()?.filter(|stored| {
            stored.is_unfinished() && stored.run.is_pending() && journal.cluster.is_primary()
        })?;
        let bound = stored.run.bound_payment()?;
        let settlement = journal.cluster.while_member(engine.settler.resolve(&bound.payment)).await.ok()?;
        drop(turn);
        let is_stale = bound.flag.is_some() || engine.now().since(bound.bound_at) > STALE_AFTER;
        pause = if is_stale { STALE_INTERVAL } else { (pause * 2).min(BACKOFF.1) };
        match &settlement {
            // That this question reached nobody says nothing about the first attempt.
            Settlement::Unknown { reason } | Settlement::NotAttempted { reason } => {
                if std::mem::replace(&mut last_reason, reason.clone()) != *reason {
                    tracing::info!(run = %id, "a payment is still pending: {reason}");
                }
                continue;
            }
            Settlement::Landed { .. } => tracing::info!(run = %id, "a pending payment landed"),
            Settlement::Refused { reason } => tracing::info!(run = %id, "a pending payment failed: {reason}"),
            Settlement::Unattributed { reason, .. } => {
                tracing::warn!(run = %id, "a payment is flagged: {reason}")
            }
        }
        let has_landed = matches!(settlement, Settlement::Landed { .. });
        let resolved = journal.runs.resolve(id, settlement).await;
        if has_landed && resolved.is_err() && matches!(journal.runs.get(id).await, Ok(None)) {
            tracing::error!(run = %id, "a payment landed after it was resolved; its payer may be owed");
        }
        resolved.ok()?;
    }
}
