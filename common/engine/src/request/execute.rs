//! Sending a request that is paid for, and recording what came of it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tollmesh_core::key::RequestKey;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::reply::{Outcome, Reply, UrlWrite};
use tollmesh_core::request::{ProxyRequest, ReplyFormat};
use tollmesh_core::run::{Earner, Event, Payer, RunId, Service, StoredRun};
use tollmesh_store::cache::CacheEntry;
use tollmesh_store::journal::{Replied, StepError};
use tollmesh_store::off_runtime;

use super::lookup::Search;
use super::retry;
use crate::authorize::Authorized;
use crate::error::{EngineError, FetchError};
use crate::executor::{Fetched, Gate};
use crate::feed::{Feed, Follower, Head};
use crate::flights::Leader;
use crate::memory::MemoryPermit;
use crate::state::Engine;

/// Every read's reply is cached at least this long, for callers who arrived in time and were slow to join.
const LATE_JOINERS: Duration = Duration::from_secs(2);

/// How long a caller waits for a database that has gone away, with its reply in hand. A failover takes about 21 s.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// In a cluster, a read above this size waits until it is stored, so that such reads cannot pile up in memory.
const UNAWAITED_BYTES_MAX: usize = 256 * 1024;

/// One caller's request, on its way through the phases.
pub(super) struct Call {
    pub request: ProxyRequest,
    pub search: Search,
    pub memory: MemoryPermit,
    /// Hands the caller its own run's reply as soon as that begins, if it asked for a stream.
    pub stream: Option<oneshot::Sender<Follower>>,
}

/// A request that was sent, and whose outcome is not recorded yet.
#[must_use]
pub(crate) struct Executed {
    authorized: Authorized,
    outcome: Outcome,
    /// The node that sent it, if any.
    earner: Option<Earner>,
    /// What it used, if its route is metered.
    cost: Option<Usd>,
    private: Option<PrivateReply>,
}

/// A read that began under the shared key, and that the upstream marked as private.
#[derive(Clone, Copy)]
struct PrivateReply {
    payers_key: RequestKey,
    /// False if the leader only took up a run that somebody else had paid for.
    is_callers: bool,
}

impl Executed {
    /// Whether the caller that led the run may have its reply.
    pub(super) fn is_callers(&self) -> bool {
        self.private.is_none_or(|private| private.is_callers)
    }
}

/// Records in the journal what the executor is about to do, and decides who sees a reply that streams.
struct RunGate<'a> {
    engine: &'a Engine,
    leader: &'a Leader,
    authorized: &'a Authorized,
    request: &'a ProxyRequest,
    search: &'a Search,
    stream: &'a mut Option<oneshot::Sender<Follower>>,
    is_open: bool,
    /// Whether callers have been shown the start of a reply.
    has_streamed: bool,
    cost: Option<Usd>,
    private: Option<PrivateReply>,
}

impl RunGate<'_> {
    /// Moves the run and its flight to its payer's own key, before anyone has seen any of the reply.
    fn make_private(&mut self) -> Result<(), EngineError> {
        if self.private.is_some() {
            return Ok(());
        }
        let Authorized { lock, resumed, .. } = self.authorized;
        let payer = lock.run().run.payer();
        lock.step(Event::MadePrivate, None, self.engine.now())?;
        let payers_key = payer.key_for(self.search.key);
        self.leader.make_private(Some(payers_key));
        let is_callers = resumed.is_none() || self.search.is_entitled_to(lock.id(), &payer);
        self.private = Some(PrivateReply { payers_key, is_callers });
        Ok(())
    }
}

#[async_trait]
impl Gate for RunGate<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        if self.is_open {
            return Ok(());
        }
        let (lock, options) = (&self.authorized.lock, &self.request.options);
        let (event, now) = (Event::Connected { content: options.keyed_content() }, self.engine.now());
        if options.safe {
            // An illegal step is no fault here: a read that runs again is `Done`, and has no connection to record.
            let _ = lock.step(event, None, now);
        } else {
            let is_resent = options.service == Service::Resent;
            let edits = if is_resent { retry::store_request(lock.id(), self.request) } else { Vec::new() };
            if let Err(error) = lock.commit(event, None, edits, now).await {
                // The step is written once the journal is back, so it must be followed by the news that nothing left.
                if matches!(error, StepError::Journal(_)) {
                    let _ = lock.step(Event::NeverConnected, None, now);
                }
                return Err(FetchError::Stopped);
            }
        }
        self.is_open = true;
        Ok(())
    }

    fn run(&self) -> Option<RunId> {
        Some(self.authorized.lock.id())
    }

    fn payer(&self) -> Option<Payer> {
        Some(self.authorized.lock.run().run.payer())
    }

    fn report_cost(&mut self, cost: Usd) {
        self.cost = Some(cost);
    }

    fn streams(&self) -> bool {
        match self.request.options.service {
            Service::Proxy => self.request.options.format == ReplyFormat::Stream,
            Service::Target | Service::Relayed => true,
            Service::Resent => false,
        }
    }

    fn feed(&mut self, mut head: Head) -> Option<Feed> {
        if self.search.may_prove_private() && head.headers.is_private() {
            self.make_private().ok()?;
        }
        self.request.redact(&mut head.headers);
        let feed = Feed::of_run(head, self.authorized.lock.id(), self.request.options.keyed_content());
        self.leader.go_live(&feed);
        self.has_streamed = true;
        if let Some(caller) = self.stream.take_if(|_| self.private.is_none_or(|private| private.is_callers)) {
            let _ = caller.send(feed.follow());
        }
        Some(feed)
    }
}

impl Call {
    /// An error leaves the run paid, for the next caller to take up or for its payer to get back.
    pub async fn send(
        &mut self,
        engine: &Engine,
        leader: &Leader,
        authorized: Authorized,
    ) -> Result<Executed, EngineError> {
        let Self { request, search, memory, stream } = self;
        let Authorized { lock, resumed, .. } = &authorized;
        if let (Some(run), Some(route_match)) = (resumed, &mut request.job.route_match) {
            route_match.price = Box::pin(price_paid(engine, run, route_match.price)).await?;
        }
        let (request, options) = (&*request, &request.options);
        let unanswered = resumed.as_deref().map(|stored| &stored.run).filter(|run| run.is_unanswered());
        let is_open = unanswered.is_some();
        let mut gate = RunGate {
            engine,
            leader,
            authorized: &authorized,
            request,
            search,
            stream,
            is_open,
            has_streamed: false,
            cost: None,
            private: None,
        };
        let fetched = match options.service {
            Service::Proxy | Service::Target | Service::Relayed => {
                engine.executor_for(&request.job).execute(&request.job, &mut gate, memory).await
            }
            Service::Resent => {
                Box::pin(retry::send_until_answered(engine, unanswered, request, &mut gate, memory)).await?
            }
        };

        let may_have_arrived = |error: &FetchError| !error.sent_nothing();
        let (outcome, earner) = match fetched {
            Ok(Fetched { mut answer, earner }) => {
                if search.may_prove_private() && answer.headers.is_private() {
                    gate.make_private()?;
                }
                request.redact(&mut answer.headers);
                (Outcome::Answered { answer, node: earner.map(|earner| earner.node) }, earner)
            }
            Err(FetchError::TooLarge) => (Outcome::TooLarge, None),
            Err(FetchError::CutShort) if options.service != Service::Proxy => (Outcome::CutShort, None),
            Err(FetchError::NotKept) if options.service == Service::Relayed => (Outcome::NotKept, None),
            // No other call could take this run up, so its money goes back now, and not at the end of its window.
            Err(FetchError::Unreachable(_) | FetchError::ConnectTimeout)
                if options.service == Service::Relayed =>
            {
                gate.open().await.map_err(|error| error.into_engine_error(&engine.journal))?;
                (Outcome::Unreachable, None)
            }
            // A target's read that broke off is credited, and a write that may have arrived is never sent again.
            Err(error) if may_have_arrived(&error) && options.safe && options.service != Service::Proxy => {
                (Outcome::Unknown, None)
            }
            Err(error) if may_have_arrived(&error) && !options.safe && gate.is_open => {
                (Outcome::Unknown, None)
            }
            Err(error) => {
                if !options.safe && gate.is_open {
                    lock.commit(Event::NeverConnected, None, Vec::new(), engine.now()).await?;
                } else if options.safe && may_have_arrived(&error) {
                    // A read that reached its upstream counts as served.
                    let _ = gate.open().await;
                }
                if options.safe && gate.has_streamed {
                    let is_last = !lock.run().has_free_rerun_after(1);
                    lock.commit(Event::BrokeOff { is_last }, None, Vec::new(), engine.now()).await?;
                }
                return Err(error.into_engine_error(&engine.journal));
            }
        };
        let (cost, private) = (gate.cost, gate.private);
        Ok(Executed { authorized, outcome, earner, cost, private })
    }

    /// Captures the run's money, or gives it back if a target failed. A write's reply is on disk when this ends.
    pub async fn record(
        &mut self,
        engine: &Arc<Engine>,
        executed: Executed,
    ) -> Result<Arc<Reply>, EngineError> {
        let Executed {
            authorized: Authorized { lock, owed_until, limit, .. },
            outcome,
            earner,
            cost,
            private,
        } = executed;
        let (options, url, now) = (&self.request.options, self.search.query.url, engine.now());
        let (key, entry) = match private {
            None => (self.search.key, std::mem::take(&mut self.search.entry)),
            Some(PrivateReply { payers_key, .. }) => {
                self.search.is_private = true;
                (
                    payers_key,
                    Box::pin(engine.cache.get(&payers_key)).await.unwrap_or_else(CacheEntry::default),
                )
            }
        };
        let needed_until = if self.search.query.supersedable.is_some() { now + options.ttl } else { now };
        let write = UrlWrite { run: Some(lock.id()), content: options.content, at: now, needed_until };
        let url_write = (!options.safe && outcome.may_have_taken_effect()).then_some((url, write));
        let is_shared = engine.journal.cluster.is_shared();
        let size = outcome.body_size();
        // After a crash, a target's read that is not recorded is credited. So nobody may see its end before it is.
        let must_be_durable = !options.safe || options.service != Service::Proxy;

        let cached: SmallVec<[_; 3]> = entry.replies.iter().map(|reply| reply.recorded.freshness).collect();
        let earlier = self.search.finished_under(key);
        let replied = Replied {
            outcome,
            content: options.keyed_content(),
            earlier: &earlier,
            cached: &cached,
            earner,
            cost: cost
                .and_then(|cost| engine.settler.debit(&lock.run().labels.payer.asset, Price::Usd(cost))),
            url_write,
        };
        let is_awaited = must_be_durable || (is_shared && size > UNAWAITED_BYTES_MAX);
        let (reply, commit) = off_runtime(size, || lock.reply(replied, is_awaited, now))?;
        if let Some(limit) = limit {
            let run = lock.run();
            let unused = engine.settler.usd(&run.labels.payer.asset, run.unused).unwrap_or_default();
            let left = limit.charged().minus(unused).filter(|_| !reply.recorded.freshness.credited);
            limit.set_charged(left.unwrap_or_default());
        }
        if let Some(commit) = commit {
            let written = commit
                .within_outage(if is_shared && must_be_durable { OUTAGE_TIMEOUT } else { Duration::ZERO })
                .await;
            written.or_else(|error| if must_be_durable { Err(error) } else { Ok(()) })?;
        }
        crate::deferred::collect_now(engine, lock.run());
        match options.safe {
            _ if self.request.is_one_off => {}
            true => {
                engine.cache.put(&key, url, entry, reply.clone(), owed_until.max(Some(now + LATE_JOINERS)))
            }
            false => engine.cache.put_copy(reply.clone(), owed_until),
        }
        Ok(reply)
    }
}

/// What a target is told was paid for an earlier run, whose route now costs `price`. It is told what it was told
/// before, and never more than was paid.
async fn price_paid(engine: &Engine, stored: &StoredRun, price: Usd) -> Result<Usd, EngineError> {
    let run = &stored.run;
    if run.is_unanswered() {
        return Ok(retry::stored_price(&engine.journal, stored.id).await?.unwrap_or(price));
    }
    let due =
        engine.settler.debit(&stored.labels.payer.asset, Price::Usd(price)).filter(|due| *due > run.amount);
    Ok(due.and_then(|due| price.times(run.amount.units(), due.units())).unwrap_or(price))
}
