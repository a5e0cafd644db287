//! The phases of a paid request.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tollmesh_core::money::Price;
use tollmesh_core::request::{Audience, ProxyRequest, ReplyFormat};
use tollmesh_core::run::Order;
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::NewRun;

use super::execute::{Call, Executed};
use super::lookup::{Access, Search};
use super::mirror;
use super::stored::{CacheMiss, Served, query_for};
use crate::authorize::{AuthorizeError, Authorized, Funding, authorize};
use crate::buyer::Buyer;
use crate::error::EngineError;
use crate::feed::Follower;
use crate::flights::{Leader, ReplyBody, RunResult};
use crate::memory::MemoryPermit;
use crate::sale::{Lookup, Product, sell};
use crate::state::Engine;

/// How long a caller may go from one failed leader to the next, beyond two upstream time-outs.
const WAIT_TIMEOUT: Duration = Duration::from_secs(120);
/// The shortest and longest pause between look-ups while a run is held and has no flight here. That lasts for a
/// moment, or for as long as another coordinator works on it.
const POLL_INTERVAL: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(50));
/// A stream that began before its URL was written is given this long to end, so that it can be read again. One
/// that goes on is a feed, whose next events are new.
const STALE_STREAM_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves a call to `/proxy`, or to a target's route that has a price.
pub fn serve_paid<'a>(
    engine: &'a Arc<Engine>,
    request: ProxyRequest,
    buyer: Buyer<'a>,
    (arrived, miss): (Timestamp, CacheMiss),
    memory: MemoryPermit,
) -> impl Future<Output = Result<Served, EngineError>> + Send + 'a {
    let (audience, format) = (request.options.audience, request.options.format);
    let query = query_for(engine, &request, request.job.url_key(), arrived);
    let may_be_extended = buyer.payment_id().is_none() && audience != Audience::Anyone;
    let (stream, streaming) = (format == ReplyFormat::Stream).then(oneshot::channel).unzip();
    let call = Box::new(Call { request, search: Search::new(query, audience, miss), memory, stream });
    async move {
        let served = match streaming {
            None => sell(engine, call, buyer).await,
            Some(streaming) => Box::pin(sell_stream(engine, call, buyer, streaming)).await,
        };
        if may_be_extended && matches!(served, Err(EngineError::Unpaid(_) | EngineError::OutOfStep)) {
            engine.journal.runs.note_challenge(&query).await?;
        }
        served
    }
}

/// A leader that streams is answered at the reply's head, and the rest of its run goes on without it.
async fn sell_stream(
    engine: &Arc<Engine>,
    call: Box<Call>,
    buyer: Buyer<'_>,
    streaming: oneshot::Receiver<Follower>,
) -> Result<Served, EngineError> {
    tokio::select! {
        biased;
        Ok(follower) = streaming => Ok(Served { body: ReplyBody::Live(follower), cached: false }),
        served = sell(engine, call, buyer) => served,
    }
}

impl Product for Box<Call> {
    type Output = Served;
    type Error = EngineError;
    type Leader = Leader;
    type Executed = Executed;

    async fn look_up(
        &mut self,
        engine: &Arc<Engine>,
        buyer: &mut Buyer<'_>,
    ) -> Result<Lookup<Served>, EngineError> {
        Ok(match self.search.look_up(engine, buyer).await? {
            Lookup::Answered(reply) => Lookup::Answered(Served::from_store(reply)),
            Lookup::InProgress => Lookup::InProgress,
            Lookup::Paid(run) => Lookup::Paid(run),
            Lookup::New => Lookup::New,
        })
    }

    async fn wait(&mut self, engine: &Arc<Engine>) -> Result<Option<Served>, EngineError> {
        let (query, format) = (self.search.query.at(self.search.key), self.request.options.format);
        let waited = || engine.now().since(query.arrived);
        let waiting = (self.search.access != Access::Unproved).then(|| {
            let follows = || {
                if self.search.has_assumed() { None } else { mirror::follow(engine, &self.request, query) }
            };
            engine.flights.join(&query.key, format).or_else(follows)
        });
        match waiting.flatten() {
            None if self.search.has_assumed() => {}
            None => sleep((waited() / 8).clamp(POLL_INTERVAL.0, POLL_INTERVAL.1)).await,
            Some(waiting) => match waiting.await {
                Ok(RunResult::Reply(body)) if accepts(engine, &self.search, &body).await? => {
                    return Ok(Some(Served { body, cached: true }));
                }
                Ok(RunResult::Failed(failure)) => return Err(failure),
                Ok(RunResult::Private) => {
                    self.search.is_private = true;
                    // The next look-up must find the run under its new key.
                    engine.journal.flush().await?;
                }
                Ok(RunResult::Reply(_)) | Err(_) => {}
            },
        }
        if waited() > WAIT_TIMEOUT + engine.journal.limits().upstream_timeout * 2 {
            return Err(EngineError::Overloaded("this request's other callers kept it busy"));
        }
        Ok(None)
    }

    async fn lead(&mut self, engine: &Engine, funding: &Funding) -> Result<Option<Leader>, EngineError> {
        match self.try_to_lead(engine, funding).await {
            // A reply that is stored is given whatever else is wrong, so the caller looks again first.
            Err(_) if self.search.has_assumed() => Ok(None),
            leader => leader,
        }
    }

    async fn authorize(
        &mut self,
        engine: &Engine,
        _: &Leader,
        funding: Funding,
    ) -> Result<Authorized, AuthorizeError> {
        let Call { request: ProxyRequest { job, options, .. }, search, .. } = &**self;
        let price =
            job.route_match.as_ref().map_or(Price::Request, |route_match| Price::Usd(route_match.price));
        let new_run = || {
            let (route, host) = match &job.route_match {
                Some(route_match) => (route_match.label().into(), None),
                None => ("POST /proxy".into(), Some(job.outbound.target.origin.host.to_string().into())),
            };
            NewRun {
                order: Order::Request(options.order(search.key)),
                route,
                host,
                deposit_to: None,
                claims: search.claims(),
            }
        };
        match authorize(engine, funding, price, new_run).await {
            Err(AuthorizeError::Overtaken) => {
                // The replica that was quicker may be running it under the shared key.
                self.search.is_private = false;
                Err(AuthorizeError::Overtaken)
            }
            Err(_) if self.search.has_assumed() => Err(AuthorizeError::Overtaken),
            authorized => authorized,
        }
    }

    async fn execute(
        &mut self,
        engine: &Engine,
        leader: &Leader,
        authorized: Authorized,
    ) -> Result<Executed, EngineError> {
        let run = authorized.lock.id();
        self.send(engine, leader, authorized)
            .await
            .map_err(|error| error.in_run(run))
            .inspect_err(|failure| leader.set_result(&Err(failure.clone())))
    }

    async fn capture(
        &mut self,
        engine: &Arc<Engine>,
        leader: Leader,
        executed: Executed,
    ) -> Result<Option<Served>, EngineError> {
        let is_callers = executed.is_callers();
        let result = self.record(engine, executed).await;
        leader.set_result(&result);
        Ok(Some(Served { body: ReplyBody::Whole(result?), cached: false }).filter(|_| is_callers))
    }
}

impl Call {
    async fn try_to_lead(
        &mut self,
        engine: &Engine,
        funding: &Funding,
    ) -> Result<Option<Leader>, EngineError> {
        if matches!(funding, Funding::Caller { .. }) {
            if !self.search.has_key_for_new_run() {
                return Ok(None);
            }
            engine.executor_for(&self.request.job).admit(&self.request.job).await?;
        }
        let Some(leader) = engine.flights.lead(self.search.key) else { return Ok(None) };
        // A read is done in the journal a moment before it is in the cache, and its flight ends after both.
        if let Funding::PaidRun(run) = funding
            && !run.is_unfinished()
            && Box::pin(engine.cache.of_run(&self.search.key, run.id, true)).await.is_some()
        {
            return Ok(None);
        }
        let payer = match funding {
            Funding::Caller { credential, .. } => credential.caller(),
            Funding::PaidRun(stored) => stored.run.caller(),
        };
        self.memory.admit(payer, 0)?;
        Ok(Some(leader))
    }
}

/// Whether the reply of the flight that a caller joined is one that it can have.
async fn accepts(engine: &Engine, search: &Search, body: &ReplyBody) -> Result<bool, EngineError> {
    let (run, content) = body.origin();
    let is_allowed = matches!(search.access, Access::All) || search.access == Access::Only(run);
    if is_allowed && search.query.conflicts_with(content) {
        return Err(EngineError::Conflict);
    }
    if is_allowed && (search.own_run == Some(run) || !search.query.is_stale(run)) {
        return Ok(true);
    }
    // Joining a stream again would succeed at once, so the caller waits for its end before it looks again.
    let is_live = matches!(body, ReplyBody::Live(_));
    let Some(end) = engine.flights.join(&search.key, ReplyFormat::Raw).filter(|_| is_live) else {
        return Ok(false);
    };
    Ok(timeout(STALE_STREAM_TIMEOUT, end).await.is_err() && is_allowed)
}
