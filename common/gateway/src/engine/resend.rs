//! Idempotent routes, whose requests are sent until a whole answer under 500 comes.
//!
//! Only the upstream knows whether an unanswered one took effect, so its money can be neither kept nor
//! credited until it says. The request therefore goes into the journal before it is first sent, and is
//! sent again from there whether or not its caller comes back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tollmesh_core::live::Live;
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::run::RunId;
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

pub(super) fn keeping(run: RunId, request: &ProxyRequest) -> Vec<Edit> {
    let key = run.0.to_be_bytes();
    vec![Edit::put(RUNS, key, Vec::new()), Edit::put(REQUESTS, key, request.to_kept())]
}

impl Engine {
    /// One turn at it, for as long as the route's callers wait. `None` if no answer came.
    pub(super) async fn resend(
        &self,
        request: &ProxyRequest,
        gate: &mut dyn Gate,
        room: &mut Room,
    ) -> Option<Result<Fetched, FetchError>> {
        let give_up = self.now() + request.job.booking.as_ref()?.route().timeout;
        let (mut pause, size) = (PAUSE_FIRST, room.size());
        loop {
            match self.targets.execute(&request.job, gate, room).await {
                Ok(fetched) if fetched.answer.status >= 500 => {}
                last @ (Ok(_) | Err(FetchError::TooLarge | FetchError::Stopped)) => return Some(last),
                Err(_) => {}
            }
            room.shrink_to(size);
            if self.now() + pause >= give_up {
                tracing::warn!(run = gate.run().map(|run| run.0), "an idempotent route has no answer yet");
                return None;
            }
            self.stopping.run_until_cancelled(sleep(pause)).await?;
            pause = (pause * 2).min(PAUSE_MAX);
        }
    }

    /// Takes up the unanswered requests, until the gateway stops or the journal fails.
    pub async fn keep_resending(self: Arc<Self>, catalog: Live<Catalog>, budget: Arc<Budget>) {
        while self.journal.failure().is_none() || self.journal.may_recover().await {
            let rows = self
                .journal
                .records()
                .scan(RUNS)
                .ok()
                .filter(|_| self.journal.is_eldest())
                .unwrap_or_default();
            let runs =
                rows.into_iter().filter_map(|(key, _)| Some(RunId(u64::from_be_bytes(key.try_into().ok()?))));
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
