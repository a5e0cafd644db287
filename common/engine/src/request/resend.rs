//! The stored requests of idempotent routes that have no answer yet. They are sent again whether or not their
//! callers come back, until they are answered or the operator gives them up.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use tokio::time::sleep;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::{Answer, Headers, Outcome};
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::run::{RequestOrder, RunId, StoredRun};
use tollmesh_core::shares::CallerId;
use tollmesh_core::targets::Catalog;
use tollmesh_store::journal::Replied;
use tollmesh_store::{Edit, Journal, JournalError};

use super::product::serve_paid;
use super::retry::{BACKOFF_MIN, REQUESTS, RUNS};
use super::stored::CacheMiss;
use crate::buyer::{Buyer, Credential};
use crate::error::EngineError;
use crate::memory::{MemoryBudget, MemoryPermit};
use crate::state::Engine;

const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
const RESENT_AT_ONCE: usize = 16;
/// How long giving a run up waits for the attempt that is under way.
const GIVE_UP_TIMEOUT: Duration = Duration::from_secs(60);

async fn stored_runs(journal: &Journal) -> Result<Vec<RunId>, EngineError> {
    let keys = journal.records.scan(RUNS).await?.into_iter().filter_map(|(key, _)| key.try_into().ok());
    Ok(keys.map(|key| RunId(u64::from_be_bytes(key))).collect())
}

async fn unanswered_run(journal: &Journal, id: RunId) -> Result<Option<Arc<StoredRun>>, JournalError> {
    Ok(journal.runs.get(id).await?.filter(|stored| stored.is_unfinished() && stored.run.is_unanswered()))
}

pub async fn unanswered(journal: &Journal) -> Result<Vec<Arc<StoredRun>>, EngineError> {
    let mut runs = Vec::new();
    for id in stored_runs(journal).await? {
        runs.extend(unanswered_run(journal, id).await?);
    }
    Ok(runs)
}

#[derive(Debug, thiserror::Error)]
pub enum GiveUpError {
    #[error("run {0} is not unanswered")]
    NotUnanswered(RunId),
    #[error("run {0} is being sent now; try again shortly")]
    BeingSent(RunId),
    #[error(transparent)]
    Engine(#[from] EngineError),
}

impl From<JournalError> for GiveUpError {
    fn from(error: JournalError) -> Self {
        Self::Engine(error.into())
    }
}

/// Ends an unanswered run on the operator's word.
pub async fn give_up(engine: &Engine, id: RunId, is_credited: bool) -> Result<(), GiveUpError> {
    let began = engine.now();
    let (lock, content) = loop {
        let stored = unanswered_run(&engine.journal, id).await?.ok_or(GiveUpError::NotUnanswered(id))?;
        match engine.journal.runs.lock(&stored).await? {
            Some(lock) => break (lock, stored.run.request().and_then(RequestOrder::content)),
            _ if engine.now().since(began) > GIVE_UP_TIMEOUT => {
                return Err(GiveUpError::BeingSent(id));
            }
            _ => sleep(BACKOFF_MIN).await,
        }
    };
    let body =
        r#"{"error":"the operator gave this request up, and its price is credited","code":"given_up"}"#;
    let headers =
        Headers::of(&[(CONTENT_TYPE, HeaderValue::from_static("application/json"))].into_iter().collect());
    let answer = Answer { status: StatusCode::GONE.as_u16(), reason: None, headers, body: body.into() };
    let outcome = if is_credited { Outcome::Answered { answer, node: None } } else { Outcome::Unknown };
    let replied =
        Replied { outcome, content, earlier: &[], cached: &[], earner: None, cost: None, url_write: None };
    let (_, on_disk) = lock.reply(replied, true, engine.now()).map_err(EngineError::from)?;
    Ok(on_disk.ok_or(EngineError::Internal)?.await?)
}

/// Runs until the gateway stops, or the journal fails for good.
pub async fn keep_resending(engine: Arc<Engine>, catalog: Reloadable<Catalog>, budget: Arc<MemoryBudget>) {
    let journal = &engine.journal;
    while journal.failure().is_none() || journal.may_recover().await {
        let runs = if journal.cluster.is_primary() {
            stored_runs(journal).await.unwrap_or_default()
        } else {
            Vec::new()
        };
        let catalog = catalog.share();
        let sends: Vec<_> = runs
            .into_iter()
            .map(|run| resend(&engine, run, &catalog, budget.permit(CallerId::MANY)))
            .collect();
        stream::iter(sends).buffer_unordered(RESENT_AT_ONCE).count().await;
        if engine.stopping.run_until_cancelled(sleep(SWEEP_INTERVAL)).await.is_none() {
            return;
        }
    }
}

/// Deletes the stored request instead, if its run has been answered.
async fn resend(
    engine: &Arc<Engine>,
    id: RunId,
    catalog: &Catalog,
    mut memory: MemoryPermit,
) -> Result<(), EngineError> {
    let (records, key) = (&engine.journal.records, id.0.to_be_bytes());
    let Some(stored) = unanswered_run(&engine.journal, id).await? else {
        return Ok(records.write(vec![Edit::delete(RUNS, key), Edit::delete(REQUESTS, key)]).await?);
    };
    if engine.stopping.is_cancelled() {
        return Ok(());
    }
    let row = records.read(REQUESTS, &key).await?.unwrap_or_default();
    memory.take(row.len())?;
    // If its route is no longer in the config, it waits, and the operator sees it as unanswered.
    if let Some(request) =
        stored.run.request().and_then(|order| ProxyRequest::from_stored(catalog, order, &row))
    {
        let nobody = Buyer::new(Credential::None, None);
        serve_paid(engine, request, nobody, (engine.now(), CacheMiss::default()), memory).await?;
    }
    Ok(())
}
