//! Idempotent routes, whose requests are sent until a whole answer under 500 comes.
//!
//! Only the upstream knows whether an unanswered one took effect, so its money can be neither kept nor
//! credited until it says. The request therefore goes into the journal before it is first sent, and is
//! sent again from there whether or not its caller comes back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use tokio::time::sleep;
use tollmesh_core::live::Live;
use tollmesh_core::money::Usd;
use tollmesh_core::reply::{Answer, Headers, Outcome};
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::run::{RequestOrder, Run, RunId};
use tollmesh_core::targets::Catalog;
use tollmesh_store::Edit;

use super::{Engine, FetchError, Fetched, Gate, Means};
use crate::budget::{Budget, Room};
use crate::failure::Failure;

/// The runs that have a row in [`REQUESTS`], which is too large to scan.
const RUNS: &str = "resends";
const REQUESTS: &str = "resends.requests";
const PAUSE_FIRST: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(5);
const SWEEP_EVERY: Duration = Duration::from_secs(2);
const RESENT_AT_ONCE: usize = 16;
const TURN_PATIENCE: Duration = Duration::from_secs(60);

/// Such an answer says nothing of what an earlier attempt did, or is still doing.
fn is_turned_away(Answer { status, headers, .. }: &Answer) -> bool {
    matches!(status, 401 | 403 | 407 | 408 | 425 | 429)
        || (*status == 409 && headers.get("retry-after").is_some())
}

pub(super) fn keeping(run: RunId, request: &ProxyRequest) -> Vec<Edit> {
    let key = run.0.to_be_bytes();
    vec![Edit::put(RUNS, key, Vec::new()), Edit::put(REQUESTS, key, request.to_kept())]
}

impl Engine {
    /// One turn at it, for as long as the route's callers wait. `begun` is its run, if it has had a turn before.
    pub(super) async fn resend(
        &self,
        begun: Option<Run>,
        request: &ProxyRequest,
        gate: &mut dyn Gate,
        room: &mut Room,
    ) -> Result<Result<Fetched, FetchError>, Failure> {
        // Under one idempotency key a retry may differ, and only the kept request may carry this run's id.
        if begun
            .as_ref()
            .and_then(Run::request)
            .is_some_and(|order| order.content() != request.wanted.content())
        {
            return Err(Failure::AnswerPending);
        }
        // Before any connection, so that it is delivered even if the upstream is down until its caller has left.
        gate.open().await.map_err(|error| self.failure_of(error))?;
        let give_up = self.now() + request.job.booking.as_ref().ok_or(Failure::Internal)?.route().timeout;
        let (mut pause, size, mut may_have_arrived) = (PAUSE_FIRST, room.size(), begun.is_some());
        loop {
            match self.targets.execute(&request.job, gate, room).await {
                Ok(fetched) if fetched.answer.status >= 500 => may_have_arrived = true,
                Ok(fetched) if may_have_arrived && is_turned_away(&fetched.answer) => {}
                last @ (Ok(_) | Err(FetchError::TooLarge | FetchError::Stopped)) => return Ok(last),
                Err(error) => may_have_arrived |= !error.sent_nothing(),
            }
            room.shrink_to(size);
            if self.now() + pause >= give_up {
                tracing::warn!(run = gate.run().map(|run| run.0), "an idempotent route has no answer yet");
                return Err(Failure::AnswerPending);
            }
            self.stopping.run_until_cancelled(sleep(pause)).await.ok_or(Failure::AnswerPending)?;
            pause = (pause * 2).min(PAUSE_MAX);
        }
    }

    pub(super) fn kept_price(&self, id: RunId) -> Result<Option<Usd>, Failure> {
        Ok(self
            .journal
            .records()
            .read(REQUESTS, &id.0.to_be_bytes())?
            .and_then(|row| ProxyRequest::kept_price(&row)))
    }

    fn kept_runs(&self) -> Result<Vec<RunId>, Failure> {
        let keys = self.journal.records().scan(RUNS)?.into_iter().filter_map(|(key, _)| key.try_into().ok());
        Ok(keys.map(|key| RunId(u64::from_be_bytes(key))).collect())
    }

    pub(crate) fn unanswered(&self) -> Result<Vec<(RunId, Run)>, Failure> {
        let runs = self.kept_runs()?.into_iter().filter_map(|id| Some((id, self.journal.run(id).ok()??)));
        Ok(runs.filter(|(_, run)| run.is_unanswered()).collect())
    }

    /// Ends an unanswered run on the operator's word. It waits for the turn that is under way.
    pub(crate) async fn give_up(&self, id: RunId, is_credited: bool) -> Result<(), Failure> {
        let began = self.now();
        let (hold, content) = loop {
            let run = self.journal.run(id)?.filter(Run::is_unanswered);
            let run = run.ok_or_else(|| Failure::Invalid(format!("run {id} is not unanswered")))?;
            match self.journal.hold(id).await? {
                Some((hold, held)) if held == run => {
                    break (hold, run.request().and_then(RequestOrder::content));
                }
                _ if self.now().since(began) > TURN_PATIENCE => {
                    return Err(Failure::Invalid(format!("run {id} is being sent now; try again shortly")));
                }
                _ => sleep(PAUSE_FIRST).await,
            }
        };
        let body =
            r#"{"error":"the operator gave this request up, and its price is credited","code":"given_up"}"#;
        let headers = Headers::of(
            &[(CONTENT_TYPE, HeaderValue::from_static("application/json"))].into_iter().collect(),
        );
        let answer = Answer { status: StatusCode::GONE.as_u16(), reason: None, headers, body: body.into() };
        let outcome = if is_credited { Outcome::Answered { answer, node: None } } else { Outcome::Unknown };
        let (_, commit) = hold.reply(outcome, (false, content), [], None, self.now())?;
        Ok(commit.ok_or(Failure::Internal)?.await?)
    }

    /// Takes up the unanswered requests, until the gateway stops or the journal fails.
    pub async fn keep_resending(self: Arc<Self>, catalog: Live<Catalog>, budget: Arc<Budget>) {
        while self.journal.failure().is_none() || self.journal.may_recover().await {
            let runs =
                self.kept_runs().ok().filter(|_| self.journal.is_eldest()).unwrap_or_default().into_iter();
            let catalog = catalog.share();
            let runs: Vec<_> = runs.map(|run| self.take_up(run, &catalog, budget.room())).collect();
            stream::iter(runs).buffer_unordered(RESENT_AT_ONCE).count().await;
            if self.stopping.run_until_cancelled(sleep(SWEEP_EVERY)).await.is_none() {
                return;
            }
        }
    }

    async fn take_up(self: &Arc<Self>, id: RunId, catalog: &Catalog, mut room: Room) -> Result<(), Failure> {
        let (records, key) = (self.journal.records(), id.0.to_be_bytes());
        let Some(run) = self.journal.run(id)?.filter(|run| run.is_unanswered()) else {
            return Ok(records.write(vec![Edit::delete(RUNS, key), Edit::delete(REQUESTS, key)]).await?);
        };
        if self.stopping.is_cancelled() {
            return Ok(());
        }
        let row = records.read(REQUESTS, &key)?.unwrap_or_default();
        room.take(row.len())?;
        // Without its route in the config it waits, and the operator sees it as unanswered.
        if let Some(request) = run.request().and_then(|order| ProxyRequest::from_kept(catalog, order, &row)) {
            self.proxy(request, Means::Nothing, self.now(), room).await?;
        }
        Ok(())
    }
}
