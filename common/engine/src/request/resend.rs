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
use tollmesh_core::run::{RequestOrder, Run, RunId};
use tollmesh_core::targets::Catalog;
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

fn stored_runs(journal: &Journal) -> Result<Vec<RunId>, EngineError> {
    let keys = journal.records().scan(RUNS)?.into_iter().filter_map(|(key, _)| key.try_into().ok());
    Ok(keys.map(|key| RunId(u64::from_be_bytes(key))).collect())
}

pub fn unanswered(journal: &Journal) -> Result<Vec<(RunId, Run)>, EngineError> {
    let runs = stored_runs(journal)?.into_iter().filter_map(|id| Some((id, journal.run(id).ok()??)));
    Ok(runs.filter(|(_, run)| run.is_unanswered()).collect())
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
    let (hold, content) = loop {
        let run = engine.journal.run(id)?.filter(Run::is_unanswered);
        let run = run.ok_or(GiveUpError::NotUnanswered(id))?;
        match engine.journal.hold(id).await? {
            Some((hold, held)) if held == run => break (hold, run.request().and_then(RequestOrder::content)),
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
    let (_, on_disk) =
        hold.reply(outcome, (false, content), [], None, engine.now()).map_err(EngineError::from)?;
    Ok(on_disk.ok_or(EngineError::Internal)?.await?)
}

/// Runs until the gateway stops, or the journal fails for good.
pub async fn keep_resending(engine: Arc<Engine>, catalog: Reloadable<Catalog>, budget: Arc<MemoryBudget>) {
    let journal = &engine.journal;
    while journal.failure().is_none() || journal.may_recover().await {
        let runs = stored_runs(journal).ok().filter(|_| journal.is_eldest()).unwrap_or_default();
        let catalog = catalog.share();
        let sends: Vec<_> =
            runs.into_iter().map(|run| resend(&engine, run, &catalog, budget.permit())).collect();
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
    let (records, key) = (engine.journal.records(), id.0.to_be_bytes());
    let Some(run) = engine.journal.run(id)?.filter(|run| run.is_unanswered()) else {
        return Ok(records.write(vec![Edit::delete(RUNS, key), Edit::delete(REQUESTS, key)]).await?);
    };
    if engine.stopping.is_cancelled() {
        return Ok(());
    }
    let row = records.read(REQUESTS, &key)?.unwrap_or_default();
    memory.take(row.len())?;
    // If its route is no longer in the config, it waits, and the operator sees it as unanswered.
    if let Some(request) = run.request().and_then(|order| ProxyRequest::from_stored(catalog, order, &row)) {
        let nobody = Buyer::new(Credential::None, None);
        serve_paid(engine, request, nobody, (engine.now(), CacheMiss::default()), memory).await?;
    }
    Ok(())
}
