//! Sending a request that is paid for, and recording what came of it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::oneshot;
use tollmesh_core::key::RequestKey;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::reply::{Outcome, Reply, UrlWrite};
use tollmesh_core::request::{ProxyRequest, ReplyFormat};
use tollmesh_core::run::{Event, Payer, Run, RunId, Service};
use tollmesh_store::cache::CacheEntry;
use tollmesh_store::journal::{Earner, StepError};

use super::lookup::Search;
use super::retry;
use crate::authorize::Authorized;
use crate::error::{EngineError, FetchError};
use crate::executor::{Fetched, Gate};
use crate::feed::{Feed, Follower, Head};
use crate::flights::Leader;
use crate::memory::MemoryPermit;
use crate::state::Engine;

/// What a run takes of the memory budget before its reply begins, for its task and its connection.
pub(super) const RUN_BYTES: usize = 32 * 1024;
/// Every read's reply is cached at least this long, for callers who arrived in time and were slow to join.
const LATE_JOINERS: Duration = Duration::from_secs(2);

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
    private: Option<PrivateReply>,
}

impl RunGate<'_> {
    /// Moves the run and its flight to its payer's own key, before anyone has seen any of the reply.
    fn make_private(&mut self) -> Result<(), EngineError> {
        if self.private.is_some() {
            return Ok(());
        }
        let Authorized { hold, resumed, .. } = self.authorized;
        let payer = self.engine.journal.run(hold.id())?.ok_or(EngineError::Internal)?.payer();
        hold.step(Event::MadePrivate, None, self.engine.now())?;
        let payers_key = payer.key_for(self.search.key);
        self.leader.make_private(Some(payers_key));
        let is_callers = resumed.is_none() || self.search.is_entitled_to(hold.id(), &payer);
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
        let (hold, options) = (&self.authorized.hold, &self.request.options);
        let (event, now) = (Event::Connected { content: options.keyed_content() }, self.engine.now());
        if options.safe {
            // An illegal step is no fault here: a read that runs again is `Done`, and has no connection to record.
            if let Err(StepError::Journal(_)) = hold.step(event, None, now) {
                return Err(FetchError::Stopped);
            }
        } else {
            let is_resent = options.service == Service::Resent;
            let edits = if is_resent { retry::store_request(hold.id(), self.request) } else { Vec::new() };
            hold.commit(event, None, edits, now).await.map_err(|_| FetchError::Stopped)?;
        }
        self.is_open = true;
        Ok(())
    }

    fn run(&self) -> Option<RunId> {
        Some(self.authorized.hold.id())
    }

    fn payer(&self) -> Option<Payer> {
        Some(self.engine.journal.run(self.authorized.hold.id()).ok()??.payer())
    }

    fn streams(&self) -> bool {
        match self.request.options.service {
            Service::Proxy => self.request.options.format == ReplyFormat::Stream,
            Service::Target => true,
            Service::Resent => false,
        }
    }

    fn feed(&mut self, mut head: Head) -> Option<Feed> {
        if self.search.may_prove_private() && head.headers.is_private() {
            self.make_private().ok()?;
        }
        self.request.redact(&mut head.headers);
        let feed = Feed::of_run(head, self.authorized.hold.id(), self.request.options.keyed_content());
        self.leader.go_live(&feed);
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
        let Authorized { hold, resumed, .. } = &authorized;
        if let (Some(run), Some(route_match)) = (resumed, &mut request.job.route_match) {
            route_match.price = price_paid(engine, hold.id(), run, route_match.price)?;
        }
        let (request, options) = (&*request, &request.options);
        let unanswered = resumed.as_deref().filter(|run| run.is_unanswered());
        let is_open = unanswered.is_some();
        let mut gate = RunGate {
            engine,
            leader,
            authorized: &authorized,
            request,
            search,
            stream,
            is_open,
            private: None,
        };
        let fetched = match options.service {
            Service::Proxy | Service::Target => {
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
            // A target's read that broke off is credited, and a write that may have arrived is never sent again.
            Err(error) if may_have_arrived(&error) && options.safe && options.service != Service::Proxy => {
                (Outcome::Unknown, None)
            }
            Err(error) if may_have_arrived(&error) && !options.safe && gate.is_open => {
                (Outcome::Unknown, None)
            }
            Err(error) => {
                if !options.safe && gate.is_open {
                    hold.commit(Event::NeverConnected, None, Vec::new(), engine.now()).await?;
                } else if options.safe && may_have_arrived(&error) {
                    // A read that reached its upstream counts as served.
                    let _ = gate.open().await;
                }
                return Err(error.into_engine_error(&engine.journal));
            }
        };
        let private = gate.private;
        Ok(Executed { authorized, outcome, earner, private })
    }

    /// Captures the run's money, or gives it back if a target failed. A write's reply is on disk when this ends.
    pub async fn record(&mut self, engine: &Engine, executed: Executed) -> Result<Arc<Reply>, EngineError> {
        let Executed { authorized: Authorized { hold, owed_until, limit, .. }, outcome, earner, private } =
            executed;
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
        if !options.safe && outcome.may_have_taken_effect() {
            let needed_until = if self.search.query.supersedable.is_some() { now + options.ttl } else { now };
            let write = UrlWrite { run: Some(hold.id()), content: options.content, at: now, needed_until };
            engine.journal.record_write(url, write)?;
        }
        let cached = entry.replies.iter().map(|reply| reply.recorded.freshness);
        let (reply, on_disk) =
            hold.reply(outcome, (options.safe, options.keyed_content()), cached, earner, now)?;
        if let Some(limit) = limit.filter(|_| reply.recorded.freshness.credited) {
            limit.set_charged(Usd::ZERO);
        }
        match on_disk {
            Some(on_disk) => {
                on_disk.await?;
                engine.cache.put_copy(reply.clone(), owed_until);
            }
            None => {
                // After a crash, a target's read with no reply on disk is credited. So nobody may see its end before.
                if options.service != Service::Proxy {
                    engine.journal.commit().await?;
                }
                engine.cache.put(&key, url, entry, reply.clone(), owed_until.max(Some(now + LATE_JOINERS)));
            }
        }
        Ok(reply)
    }
}

/// What a target is told was paid for an earlier run, whose route now costs `price`. It is told what it was told
/// before, and never more than was paid.
fn price_paid(engine: &Engine, id: RunId, run: &Run, price: Usd) -> Result<Usd, EngineError> {
    if run.is_unanswered() {
        return Ok(retry::stored_price(&engine.journal, id)?.unwrap_or(price));
    }
    let due = engine
        .settler
        .debit(&engine.journal.asset_of(run)?, Price::Usd(price))
        .filter(|due| *due > run.amount);
    Ok(due.and_then(|due| price.times(run.amount.units(), due.units())).unwrap_or(price))
}
