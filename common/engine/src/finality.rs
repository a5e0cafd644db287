//! Watches payments until their blocks are final. One that a reorganisation drops is sent again, and one that can
//! no longer land has what it bought taken back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tollmesh_core::payment::{Finality, Settlement};
use tollmesh_core::run::{Backing, BoundPayment, RunId};
use tollmesh_core::time::Timestamp;
use tollmesh_store::JournalError;
use tollmesh_store::journal::Watch;

use crate::state::Engine;

/// A payment is looked at again after a quarter of its age, but within these bounds.
const INTERVAL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));
const LOOKED_AT_ONCE: usize = 256;

/// Runs until the journal closes or fails for good.
pub(super) async fn keep_watching(engine: Arc<Engine>) {
    let mut next_looks: BTreeMap<RunId, Timestamp> = BTreeMap::new();
    loop {
        tokio::time::sleep(INTERVAL.0).await;
        let looking = async {
            let (mut watched, now) = (engine.journal.finality.watched().await?, engine.now());
            let earlier = std::mem::take(&mut next_looks);
            watched.retain(|(id, watch)| {
                let planned = earlier.get(id).copied().filter(|at| now < *at);
                next_looks.insert(*id, planned.unwrap_or(now + (now.since(watch.since) / 4).min(INTERVAL.1)));
                planned.is_none()
            });
            look_at(&engine, &watched).await
        };
        // Looking may send a payment again, so only one coordinator does it unasked.
        let has_failed = match engine.journal.cluster.is_primary() {
            true => looking.await.is_err(),
            false => engine.journal.failure().is_some(),
        };
        if has_failed && !engine.journal.may_recover().await {
            return;
        }
    }
}

/// Looks at every payment and claim that is not known to be final, now.
pub async fn check_finality(engine: &Engine) -> Result<(), JournalError> {
    for escrow in engine.escrows() {
        // What cannot be read stays as it was, which is not final.
        let _ = crate::channels::observe_all(engine, &*escrow).await;
    }
    look_at(engine, &engine.journal.finality.watched().await?).await
}

async fn look_at(engine: &Engine, watched: &[(RunId, Watch)]) -> Result<(), JournalError> {
    let journal = &engine.journal;
    for some in watched.chunks(LOOKED_AT_ONCE) {
        let mut runs = Vec::new();
        for (id, watch) in some {
            match watch.closes_at {
                None => runs.extend(
                    journal
                        .runs
                        .get(*id)
                        .await?
                        .filter(|run| run.backing == Backing::Unfinal)
                        .map(|run| (run, watch)),
                ),
                Some(at) if at <= engine.now() => journal.finality.close(*id, watch).await?,
                Some(_) => {}
            }
        }
        let payments: Vec<&BoundPayment> =
            runs.iter().filter_map(|(stored, _)| stored.run.bound_payment()).collect();
        let found = engine.settler.finality(&payments).await;
        let acts = runs.iter().zip(payments).zip(found);
        let acts = acts
            .map(|(((stored, watch), bound), finality)| act_on(engine, stored.id, watch, bound, finality));
        join_all(acts.collect::<Vec<_>>()).await.into_iter().collect::<Result<(), _>>()?;
    }
    Ok(())
}

async fn act_on(
    engine: &Engine,
    id: RunId,
    watch: &Watch,
    bound: &BoundPayment,
    finality: Finality,
) -> Result<(), JournalError> {
    let log = &engine.journal.finality;
    match finality {
        Finality::Final => log.finalize(id).await.map(drop),
        Finality::Pending => log.release_allowance(id).await,
        Finality::Void { reason } => {
            if log.take_back(id).await? {
                tracing::warn!(run = %id, "a payment was undone by its chain, and what it bought is taken back: {reason}");
            }
            Ok(())
        }
        Finality::Dropped => match engine.settler.settle_again(&bound.payment).await {
            Settlement::Landed { transaction, .. } if transaction != bound.transaction => {
                tracing::info!(run = %id, "a payment that its chain had dropped has landed again");
                log.move_to(id, transaction).await
            }
            Settlement::Unattributed { reason, transaction: Some(transaction) }
                if transaction != bound.transaction && watch.flag.is_none() =>
            {
                tracing::warn!(run = %id, "a payment is flagged: {reason}");
                log.flag(id, reason).await
            }
            // Even a refusal decides nothing: only the final chain can show that it will never land.
            _ => Ok(()),
        },
    }
}
