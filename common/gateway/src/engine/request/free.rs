//! Requests that have no run: those for a target's free route, and those inside a session.
//!
//! A free route stores nothing, so its callers share only a request in flight. It has no payer either, so a
//! reply that would be its payer's alone is shared with nobody.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollmesh_core::digest::Digest;
use tollmesh_core::reply::{Headers, Life, Outcome, Recorded, Reply, UrlWrite};
use tollmesh_core::request::{Audience, Form, Job, ProxyRequest, RequestKey};
use tollmesh_core::run::{RequestOrder, RunId};

use super::execute::RUN_BYTES;
use super::stored::Served;
use crate::budget::Room;
use crate::engine::executor::{FetchError, Fetched, Gate};
use crate::engine::feed::{Feed, Head};
use crate::engine::flights::{Leader, ReplyBody, RunResult};
use crate::engine::state::Engine;
use crate::failure::Failure;

/// How often a read checks that somebody still wants it.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Ends the stored reads of the URL that `job` has written, and supersedes the stored writes to it.
pub fn record_unpaid_write(engine: &Engine, job: &Job, content: Digest) {
    let write = UrlWrite { run: None, content, at: engine.now(), needed_until: engine.now() };
    // The write has happened, so its caller is answered even if the journal is down.
    let _ = engine.journal.record_write(job.url_key(), write);
}

pub async fn serve_free(
    engine: &Arc<Engine>,
    request: ProxyRequest,
    mut room: Room,
) -> Result<Served, Failure> {
    engine.targets.admit(&request.job).await?;
    let wanted = &request.wanted;
    // Whoever knows an idempotency key may share its request.
    let mut audience = if wanted.idempotency.is_some() { Audience::Anyone } else { wanted.audience };
    let leader = loop {
        let key = if audience == Audience::Payer { RequestKey(Digest(rand::random())) } else { wanted.key };
        if let Some(leader) = engine.flights.lead(key) {
            break leader;
        }
        let Some(waiting) = engine.flights.join(&key, wanted.form) else { continue };
        match waiting.await {
            Ok(RunResult::Reply(body))
                if wanted.idempotency.is_some_and(|own| own.conflicts_with(body.origin().1)) =>
            {
                return Err(Failure::Conflict);
            }
            Ok(RunResult::Reply(body)) => return Ok(Served { body, cached: true }),
            Ok(RunResult::Failed(failure)) => return Err(failure),
            Ok(RunResult::Private) => audience = Audience::Payer,
            Err(_) => {}
        }
    };
    room.take(RUN_BYTES)?;
    let (caller, answered) = oneshot::channel();
    let call =
        FreeCall { engine: engine.clone(), leader, request, audience, caller: Mutex::new(Some(caller)) };
    tokio::spawn(call.lead(room.unpaid()));
    Ok(Served { body: answered.await.map_err(|_| Failure::Internal)??, cached: false })
}

struct FreeCall {
    engine: Arc<Engine>,
    leader: Leader,
    request: ProxyRequest,
    audience: Audience,
    /// Taken once the leader's own caller has been answered.
    caller: Mutex<Option<oneshot::Sender<Result<ReplyBody, Failure>>>>,
}

impl FreeCall {
    /// A read that nobody paid for and nobody waits for is dropped, so that it ties up nothing.
    async fn lead(self, mut room: Room) {
        let is_abandoned = || {
            self.caller.lock().as_ref().is_none_or(|caller| caller.is_closed()) && self.leader.is_abandoned()
        };
        let abandoned = async {
            while !is_abandoned() {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        let result = tokio::select! {
            result = self.fetch(&mut room) => result,
            () = abandoned, if self.request.wanted.safe => return,
        };
        self.leader.set_result(&result);
        // The flight ends first, so that the caller's next call cannot join it.
        drop(self.leader);
        if let Some(caller) = self.caller.into_inner() {
            let _ = caller.send(result.map(ReplyBody::Whole));
        }
    }

    async fn fetch(&self, room: &mut Room) -> Result<Arc<Reply>, Failure> {
        let (engine, ProxyRequest { job, wanted, .. }) = (&self.engine, &self.request);
        let outcome = match engine.targets.execute(job, &mut FreeGate(self), room).await {
            Ok(Fetched { mut answer, .. }) => {
                self.prepare_to_share(&mut answer.headers);
                Outcome::Answered { answer, node: None }
            }
            Err(FetchError::TooLarge) => Outcome::TooLarge,
            Err(error) if !wanted.safe && !error.sent_nothing() => Outcome::Unknown,
            Err(error) => return Err(error.into_failure(&engine.journal)),
        };
        if !wanted.safe && outcome.may_have_taken_effect() {
            record_unpaid_write(engine, job, wanted.content);
        }
        let life = Life::of(&outcome, &RequestOrder::of(wanted, wanted.key), engine.now());
        Ok(Arc::new(Reply::new(Recorded {
            run: RunId::default(),
            life,
            content: wanted.keyed_content(),
            outcome,
        })))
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
        let feed = Feed::of_run(head, RunId::default(), request.wanted.keyed_content());
        leader.go_live(&feed);
        if let Some(caller) = caller.lock().take_if(|_| request.wanted.form == Form::Stream) {
            let _ = caller.send(Ok(ReplyBody::Live(feed.follow())));
        }
        Some(feed)
    }
}
