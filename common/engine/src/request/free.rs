//! Requests that have no run: those for a target's free route, and those inside a session.
//!
//! A free route stores nothing, so its callers share only a request in flight. It has no payer either, so a
//! reply that would be its payer's alone is shared with nobody.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::reply::{Freshness, Headers, Outcome, Reply, StoredReply, UrlWrite};
use tollmesh_core::request::{Audience, Job, ProxyRequest, ReplyFormat};
use tollmesh_core::run::{RunId, Service};
use tollmesh_core::shares::LimitReached;

use super::stored::Served;
use crate::error::{EngineError, FetchError};
use crate::executor::{Fetched, Gate};
use crate::feed::{Feed, Head};
use crate::flights::{Leader, ReplyBody, RunResult};
use crate::memory::MemoryPermit;
use crate::state::Engine;

/// How often a read checks that somebody still wants it.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Ends the stored reads of the URL that `job` has written, and supersedes the stored writes to it.
pub fn record_unpaid_write(engine: &Engine, job: &Job, content: Digest) {
    let write = UrlWrite { run: None, content, at: engine.now(), needed_until: engine.now() };
    engine.journal.runs.record_write(job.url_key(), write);
}

pub async fn serve_free(
    engine: &Arc<Engine>,
    request: ProxyRequest,
    mut memory: MemoryPermit,
) -> Result<Served, EngineError> {
    engine.targets.admit(&request.job).await?;
    let options = &request.options;
    // Whoever knows an idempotency key may share its request.
    let mut audience = if options.idempotency.is_some() { Audience::Anyone } else { options.audience };
    let leader = loop {
        let key = if audience == Audience::Payer { RequestKey(Digest(rand::random())) } else { options.key };
        if let Some(leader) = engine.flights.lead(key) {
            break leader;
        }
        let Some(waiting) = engine.flights.join(&key, options.format) else { continue };
        match waiting.await {
            Ok(RunResult::Reply(body))
                if options.idempotency.is_some_and(|own| own.conflicts_with(body.origin().1)) =>
            {
                return Err(EngineError::Conflict);
            }
            Ok(RunResult::Reply(body)) => return Ok(Served { body, cached: true }),
            Ok(RunResult::Failed(failure)) => return Err(failure),
            Ok(RunResult::Private) => audience = Audience::Payer,
            Err(_) => {}
        }
    };
    memory.admit_free()?;
    let (caller, answered) = oneshot::channel();
    let call =
        FreeCall { engine: engine.clone(), leader, request, audience, caller: Mutex::new(Some(caller)) };
    tokio::spawn(call.lead(memory));
    Ok(Served { body: answered.await.map_err(|_| EngineError::Internal)??, cached: false })
}

struct FreeCall {
    engine: Arc<Engine>,
    leader: Leader,
    request: ProxyRequest,
    audience: Audience,
    /// Taken once the leader's own caller has been answered.
    caller: Mutex<Option<oneshot::Sender<Result<ReplyBody, EngineError>>>>,
}

impl FreeCall {
    /// A read that nobody paid for and nobody waits for is dropped, so that it ties up nothing.
    async fn lead(self, mut memory: MemoryPermit) {
        let is_abandoned = || {
            self.caller.lock().as_ref().is_none_or(|caller| caller.is_closed()) && self.leader.is_abandoned()
        };
        let abandoned = async {
            while !is_abandoned() {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        // A relay's caller reads the reply past the engine, and the relay itself stops when that caller leaves.
        let is_relayed = self.request.options.service == Service::Relayed;
        // A write that may have left is not dropped for other work.
        let (eviction, key) =
            (self.request.options.safe.then(|| memory.make_evictable()), memory.budget.memory.key());
        let evicted = OptionFuture::from(eviction.as_ref().map(|eviction| eviction.evicted()));
        let result = tokio::select! {
            result = self.fetch(&mut memory) => result,
            Some(()) = evicted => Err(LimitReached { key, is_own_share: false }.into()),
            () = abandoned, if self.request.options.safe && !is_relayed => return,
        };
        self.leader.set_result(&result);
        // The flight ends first, so that the caller's next call cannot join it.
        drop(self.leader);
        if let Some(caller) = self.caller.into_inner() {
            let _ = caller.send(result.map(ReplyBody::Whole));
        }
    }

    async fn fetch(&self, memory: &mut MemoryPermit) -> Result<Arc<Reply>, EngineError> {
        let (engine, ProxyRequest { job, options, .. }) = (&self.engine, &self.request);
        let outcome = match engine.targets.execute(job, &mut FreeGate(self), memory).await {
            Ok(Fetched { mut answer, .. }) => {
                self.prepare_to_share(&mut answer.headers);
                Outcome::Answered { answer, node: None }
            }
            Err(FetchError::TooLarge) => Outcome::TooLarge,
            Err(FetchError::NotKept) => Outcome::NotKept,
            Err(error) if !options.safe && !error.sent_nothing() => Outcome::Unknown,
            Err(error) => return Err(error.into_engine_error(&engine.journal)),
        };
        if !options.safe && outcome.may_have_taken_effect() {
            record_unpaid_write(engine, job, options.content);
        }
        let freshness = Freshness::of(&outcome, &options.order(options.key), engine.now());
        let reply =
            StoredReply { run: RunId::default(), freshness, content: options.keyed_content(), outcome };
        Ok(Arc::new(tollmesh_store::off_runtime(reply.outcome.body_size(), || Reply::new(reply))))
    }

    fn prepare_to_share(&self, headers: &mut Headers) {
        if self.audience == Audience::AnyoneUnlessPrivate && headers.is_private() {
            self.leader.make_private(None);
        }
        self.request.redact(headers);
    }
}

struct FreeGate<'a>(&'a FreeCall);

#[async_trait]
impl Gate for FreeGate<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        Ok(())
    }

    fn streams(&self) -> bool {
        true
    }

    fn feed(&mut self, mut head: Head) -> Option<Feed> {
        let FreeCall { leader, request, caller, .. } = self.0;
        self.0.prepare_to_share(&mut head.headers);
        let feed = Feed::of_run(head, RunId::default(), request.options.keyed_content());
        leader.go_live(&feed);
        if let Some(caller) = caller.lock().take_if(|_| request.options.format == ReplyFormat::Stream) {
            let _ = caller.send(Ok(ReplyBody::Live(feed.follow())));
        }
        Some(feed)
    }
}
