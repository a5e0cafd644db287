//! The client that executes requests: guarded, bounded in time and size, and never resending a write.

mod body;
mod config;
mod dial;
mod pool;

use std::borrow::Cow;
use std::error::Error;
use std::sync::Arc;

use async_trait::async_trait;
use http::{Method, StatusCode};
use tokio::time::{Instant, timeout_at};
use tollmesh_core::limits::Limits;
use tollmesh_core::outbound::{Outbound, headers};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::Job;
use tollmesh_core::targets::Redactor;
use tollmesh_engine::{EngineError, Executor, Feed, FetchError, Fetched, Gate, Head, MemoryPermit};

use self::pool::{Pool, SendError};

pub use self::config::UpstreamConfig;
pub use self::dial::{Alpn, Dialer, Stream};

const REDIRECTS_MAX: usize = 5;

pub struct Upstream {
    pub dialer: Dialer,
    pool: Arc<Pool>,
    pub limits: Reloadable<Limits>,
}

impl Upstream {
    pub fn new(config: &UpstreamConfig, limits: &Limits) -> anyhow::Result<Self> {
        Ok(Self { dialer: Dialer::new(config)?, pool: Pool::start(), limits: Reloadable::new(*limits) })
    }

    pub(crate) fn unguarded(&self) -> Self {
        Self { dialer: self.dialer.unguarded(), pool: Pool::start(), limits: self.limits.clone() }
    }

    /// Follows redirects. One that cannot be followed is the answer.
    pub async fn fetch(
        &self,
        outbound: &Outbound,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let deadline = Instant::now() + self.limits.get().upstream_timeout;
        let mut answer = self.exchange(outbound, outbound.is_safe(), None, gate, memory, deadline).await?;
        let mut hop = Cow::Borrowed(outbound);
        for _ in 0..REDIRECTS_MAX {
            let Some(next) = self.redirected(&hop, &answer) else { break };
            let followed = Box::pin(async {
                if let Ok(Err(EngineError::Forbidden(_))) =
                    timeout_at(deadline, self.dialer.check(&next.target.origin)).await
                {
                    return None;
                }
                let mut hop_gate = Hop { gate: &mut *gate, streams: outbound.is_safe() || !next.is_safe() };
                Some(self.exchange(&next, next.is_safe(), None, &mut hop_gate, memory, deadline).await)
            });
            answer = match followed.await {
                None => break,
                Some(Ok(answer)) => answer,
                // The write's own answer arrived whole, and says more than `outcome_unknown` would.
                Some(Err(error)) if !outbound.is_safe() && (next.is_safe() || error.sent_nothing()) => break,
                Some(Err(error)) if error.sent_nothing() => {
                    return Err(FetchError::Broken(format!("after a redirect: {error}")));
                }
                Some(Err(error)) => return Err(error),
            };
            hop = Cow::Owned(next);
        }
        Ok(answer)
    }

    fn redirected(&self, from: &Outbound, answer: &Answer) -> Option<Outbound> {
        let becomes_get = match StatusCode::from_u16(answer.status).ok()? {
            StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => from.method == Method::POST,
            StatusCode::SEE_OTHER => from.method != Method::HEAD,
            StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => false,
            _ => return None,
        };
        let location = str::from_utf8(answer.headers.get("location")?).ok()?;
        let mut next = Outbound { target: from.target.follow(location, self.dialer.guard)?, ..from.clone() };
        if next.target.origin != from.target.origin {
            next.headers.retain(|(name, _)| headers::is_plain(name));
        }
        if becomes_get {
            (next.method, next.body) = (Method::GET, Default::default());
            next.headers.retain(|(name, _)| !name.as_str().starts_with("content-"));
        }
        Some(next)
    }

    /// Follows no redirect. Only a `safe` request is sent again, if a pooled connection proves dead.
    /// A `redactor` masks its secrets in the body and the reason phrase, before anyone sees or stores them.
    pub(crate) async fn exchange(
        &self,
        outbound: &Outbound,
        safe: bool,
        redactor: Option<&Redactor>,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
        deadline: Instant,
    ) -> Result<Answer, FetchError> {
        let origin = &outbound.target.origin;
        let mut pooled = self.pool.take(origin, safe);
        loop {
            let is_fresh = pooled.is_none();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => {
                    let connecting = Box::pin(timeout_at(deadline, self.pool.connect(&self.dialer, origin)));
                    connecting.await.map_err(|_| FetchError::ConnectTimeout)??
                }
            };
            // A pooled connection may be dead, so a read has connected only once it is answered.
            if is_fresh || !safe {
                gate.open().await?;
            }
            let whole = async {
                let response = match connection.send(outbound).await {
                    Ok(response) => response,
                    Err(SendError::Unsent(_)) if !is_fresh => return Ok(None),
                    Err(SendError::Failed(_)) if !is_fresh && safe => return Ok(None),
                    Err(SendError::Unsent(why)) => return Err(FetchError::Unreachable(why)),
                    Err(SendError::Failed(why)) => return Err(FetchError::Broken(why)),
                };
                let streams = gate.streams() && outbound.method != Method::HEAD;
                body::read(
                    response,
                    self.limits.get().reply_size,
                    redactor,
                    streams.then_some(&mut *gate),
                    memory,
                )
                .await
                .map(Some)
            };
            if let Some(answer) = timeout_at(deadline, whole).await.map_err(|_| FetchError::Timeout)?? {
                self.pool.put(origin, connection);
                return Ok(answer);
            }
        }
    }
}

/// The gate for a redirect. If the read that follows a write breaks, the write's own answer stands, so
/// that read's head cannot be shown early.
struct Hop<'a> {
    gate: &'a mut dyn Gate,
    streams: bool,
}

#[async_trait]
impl Gate for Hop<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        self.gate.open().await
    }

    fn streams(&self) -> bool {
        self.streams && self.gate.streams()
    }

    fn feed(&mut self, head: Head) -> Option<Feed> {
        self.gate.feed(head)
    }
}

#[async_trait]
impl Executor for Upstream {
    async fn admit(&self, job: &Job) -> Result<(), EngineError> {
        self.dialer.check(&job.outbound.target.origin).await
    }

    async fn execute(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        Ok(Fetched { answer: self.fetch(&job.outbound, gate, memory).await?, earner: None })
    }
}

/// An error and its causes, as one sentence.
fn describe(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.fold(error.to_string(), |sentence, cause| format!("{sentence}: {cause}"))
}
