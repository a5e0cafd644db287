//! Sending the request of an idempotent route until a whole answer under 500 comes.
//!
//! Only the upstream knows whether an unanswered request took effect, so its money can be neither kept nor
//! credited until the upstream says. The request is therefore stored in the journal before it is first sent.

use std::time::Duration;

use tokio::time::sleep;
use tollmesh_core::money::Usd;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::run::{Run, RunId};
use tollmesh_store::{Edit, Journal};

use crate::error::{EngineError, FetchError};
use crate::executor::{Fetched, Gate};
use crate::memory::MemoryPermit;
use crate::state::Engine;

/// Lists the runs that have a row in [`REQUESTS`], which is too large to scan.
pub(super) const RUNS: &str = "resends";
pub(super) const REQUESTS: &str = "resends.requests";
pub(super) const BACKOFF_MIN: Duration = Duration::from_millis(100);
const BACKOFF_MAX: Duration = Duration::from_secs(5);

pub(super) fn store_request(run: RunId, request: &ProxyRequest) -> Vec<Edit> {
    let key = run.0.to_be_bytes();
    vec![Edit::put(RUNS, key, Vec::new()), Edit::put(REQUESTS, key, request.to_stored())]
}

pub(super) async fn stored_price(journal: &Journal, id: RunId) -> Result<Option<Usd>, EngineError> {
    Ok(journal
        .records
        .read(REQUESTS, &id.0.to_be_bytes())
        .await?
        .and_then(|row| ProxyRequest::stored_price(&row)))
}

/// Such an answer says nothing of what an earlier attempt did, or is still doing.
fn is_inconclusive(Answer { status, headers, .. }: &Answer) -> bool {
    matches!(status, 401 | 403 | 407 | 408 | 425 | 429)
        || (*status == 409 && headers.get("retry-after").is_some())
}

/// Keeps trying for as long as the route's callers wait. `unanswered` is the run, if it has been sent before.
pub(super) async fn send_until_answered(
    engine: &Engine,
    unanswered: Option<&Run>,
    request: &ProxyRequest,
    gate: &mut dyn Gate,
    memory: &mut MemoryPermit,
) -> Result<Result<Fetched, FetchError>, EngineError> {
    // Under one idempotency key a retry may differ, and only the stored request may carry this run's id.
    if unanswered
        .and_then(Run::request)
        .is_some_and(|order| order.content() != request.options.keyed_content())
    {
        return Err(EngineError::AnswerPending);
    }
    // It is stored before any connection is made, so that it is delivered even if the upstream is down until
    // its caller has left.
    gate.open().await.map_err(|error| error.into_engine_error(&engine.journal))?;
    let deadline =
        engine.now() + request.job.route_match.as_ref().ok_or(EngineError::Internal)?.route().timeout;
    let (mut backoff, size, mut may_have_arrived) = (BACKOFF_MIN, memory.size(), unanswered.is_some());
    loop {
        match engine.targets.execute(&request.job, gate, memory).await {
            Ok(fetched) if fetched.answer.status >= 500 => may_have_arrived = true,
            Ok(fetched) if may_have_arrived && is_inconclusive(&fetched.answer) => {}
            last @ (Ok(_) | Err(FetchError::TooLarge | FetchError::Stopped)) => return Ok(last),
            Err(error) => may_have_arrived |= !error.sent_nothing(),
        }
        memory.shrink_to(size);
        if engine.now() + backoff >= deadline {
            tracing::warn!(run = gate.run().map(|run| run.0), "an idempotent route has no answer yet");
            return Err(EngineError::AnswerPending);
        }
        engine.stopping.run_until_cancelled(sleep(backoff)).await.ok_or(EngineError::AnswerPending)?;
        backoff = (backoff * 2).min(BACKOFF_MAX);
    }
}
