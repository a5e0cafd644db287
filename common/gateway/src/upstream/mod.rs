//! The client that executes requests: guarded, bounded in time and size, and never resending a write.

mod body;
mod config;
mod describe;
mod dial;
mod early_reply;
mod meter;
mod pool;
mod relay;
mod transport;
mod trust;
mod upload;

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use http::{Method, Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use tollmesh_core::limits::Limits;
use tollmesh_core::outbound::{Outbound, headers};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::Job;
use tollmesh_core::targets::Redactor;
use tollmesh_engine::{
    EngineError, Executor, Feed, FetchError, Fetched, Gate, Head, MemoryPermit, SMALL_REPLY_BYTES,
};

use self::pool::SendError;

pub(crate) use self::body::is_event_stream;
pub use self::config::UpstreamConfig;
pub(crate) use self::describe::describe;
pub use self::dial::{Alpn, Dialer, NodeRules, Stream};
pub(crate) use self::early_reply::EarlyReply;
pub(crate) use self::meter::SharedMeter;
pub use self::pool::{JobNotices, Pool};
pub(crate) use self::relay::{Download, Relay, Retry};
pub use self::transport::{Carrier, Transport, Via};
pub use self::trust::client_config;
pub(crate) use self::upload::{UPLOAD_FINGERPRINT, Upload};

const REDIRECTS_MAX: usize = 5;

/// The terms on which one request is sent.
#[derive(Clone, Copy)]
pub(crate) struct Exchange<'a> {
    /// Only a safe request is sent again, if a pooled connection proves dead.
    pub safe: bool,
    pub deadline: Instant,
    /// Masks its secrets in the body and the reason phrase, before anyone sees or stores them.
    pub redactor: Option<&'a Redactor>,
    /// Present if the request and its reply are to pass unchanged, and as they come.
    pub relay: Option<&'a Relay>,
    /// Sees the reply's body before the redactor does.
    pub meter: SharedMeter<'a>,
    /// A target's failures are credited, so a stream that our own limit ended must be told apart from them.
    pub is_for_target: bool,
}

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

    /// The same client, for the work that a node does for its coordinator.
    pub fn for_node(&self, rules: NodeRules) -> Self {
        Self { dialer: self.dialer.for_node(rules), pool: Pool::start(), limits: self.limits.clone() }
    }

    /// Sends a request from here, and follows its redirects. Its reply may have at most `reply_size` bytes.
    pub async fn fetch(
        &self,
        outbound: &Outbound,
        reply_size: u64,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        self.follow(&mut Direct { upstream: self, reply_size }, outbound, gate, memory).await
    }

    /// Sends one hop of a request that is not a target's.
    pub async fn send(
        &self,
        via: Via<'_>,
        hop: &Outbound,
        deadline: Instant,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let terms = Exchange {
            safe: hop.is_safe(),
            deadline,
            redactor: None,
            relay: None,
            meter: SharedMeter::default(),
            is_for_target: false,
        };
        self.exchange_via(via, hop, terms, gate, memory).await
    }

    /// Follows redirects. One that cannot be followed is the answer.
    pub async fn follow(
        &self,
        transport: &mut impl Transport,
        outbound: &Outbound,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let mut deadline = Instant::now() + self.limits.get().upstream_timeout;
        let held_before = memory.size();
        let mut answer = transport.send(outbound, &mut deadline, gate, memory).await?;
        let mut hop = Cow::Borrowed(outbound);
        for _ in 0..REDIRECTS_MAX {
            let Some(next) = self.redirected(&hop, &answer).filter(|next| transport.may_follow(next)) else {
                break;
            };
            let followed = Box::pin(async {
                if let Ok(Err(EngineError::Forbidden(_))) =
                    timeout_at(deadline, self.dialer.check(&next.target.origin)).await
                {
                    return None;
                }
                // A large redirect would hold its memory for as long as the next upstream chose to take.
                if answer.body.len() > SMALL_REPLY_BYTES {
                    answer.body = Default::default();
                    answer.headers.remove("content-length");
                }
                memory.shrink_to(held_before);
                memory.received.follow_redirect();
                let mut hop_gate = Hop { gate: &mut *gate, streams: outbound.is_safe() || !next.is_safe() };
                Some(transport.send(&next, &mut deadline, &mut hop_gate, memory).await)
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

    /// Follows no redirect.
    pub(crate) async fn exchange(
        &self,
        outbound: &Outbound,
        terms: Exchange<'_>,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        self.exchange_via(Via::DIRECT, outbound, terms, gate, memory).await
    }

    async fn exchange_via(
        &self,
        via: Via<'_>,
        outbound: &Outbound,
        terms: Exchange<'_>,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let (origin, Exchange { deadline, relay, .. }) = (&outbound.target.origin, terms);
        let upload = relay.and_then(|relay| relay.upload.as_ref());
        // What has been read of an upload is gone, so it cannot be sent again.
        let safe = terms.safe && upload.is_none();
        let mut pooled = via.take(&self.pool, origin, safe);
        loop {
            let is_fresh = pooled.is_none();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => {
                    let connecting = Box::pin(timeout_at(deadline, via.connect(&self.dialer, origin)));
                    connecting.await.map_err(|_| FetchError::ConnectTimeout)??
                }
            };
            // A pooled connection may be dead, so a read has connected only once it is answered.
            if is_fresh || !safe {
                gate.open().await?;
            }
            let mut delivered = false;
            let result = {
                let whole = pin!(async {
                    let response = match connection.send(outbound, upload, relay.is_none()).await {
                        Ok(response) => response,
                        Err(SendError::Unsent(_)) if !is_fresh => return Ok(None),
                        Err(SendError::Failed(_)) if !is_fresh && safe => return Ok(None),
                        Err(SendError::Unsent(why)) => return Err(FetchError::Unreachable(why)),
                        Err(SendError::Failed(why)) => return Err(FetchError::Broken(why)),
                    };
                    self.receive(response, via, terms, gate, memory, &mut delivered).await.map(Some)
                });
                match relay {
                    None => timeout_at(deadline, whole).await.ok(),
                    Some(relay) => tokio::select! {
                        biased;
                        result = timeout_at(deadline, whole) => result.ok(),
                        () = relay.silence() => None,
                    },
                }
            };
            let Some(received) = result.unwrap_or(Err(FetchError::Timeout)).transpose() else { continue };
            if matches!(received, Ok(_) | Err(FetchError::NotKept)) && upload.is_none_or(Upload::is_finished)
            {
                via.put(&self.pool, origin, connection);
            }
            let mut result = match received {
                Ok(received) => received.finish(self.reading(via, terms), memory).await,
                Err(error) => Err(error),
            };
            if let (Some(upload), Ok(answer)) = (upload, &mut result) {
                upload.mark(&mut answer.headers);
            }

            return result.map_err(|error| match error {
                FetchError::Timeout | FetchError::TooLarge if delivered && terms.is_for_target => {
                    FetchError::CutShort
                }
                FetchError::Broken(_) if delivered && upload.is_some_and(Upload::was_broken_by_caller) => {
                    FetchError::CutShort
                }
                error => error,
            });
        }
    }

    fn reading<'a>(
        &self,
        via: Via<'_>,
        Exchange { redactor, relay, meter, .. }: Exchange<'a>,
    ) -> body::Reading<'a> {
        body::Reading {
            limit: self.limits.get().reply_size.min(via.reply_size),
            redactor,
            meter,
            decodes: relay.is_none() || redactor.is_some() || meter.needs_plain_body(),
        }
    }

    /// `delivered` is set once a byte of the body has been passed on.
    async fn receive(
        &self,
        mut response: Response<Incoming>,
        via: Via<'_>,
        terms: Exchange<'_>,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
        delivered: &mut bool,
    ) -> Result<body::Received, FetchError> {
        terms.meter.read_head(&mut response);
        let reading = self.reading(via, terms);
        if let Some(relay) = terms.relay
            && let Some(head) = Relay::head_of(&response, reading)
        {
            return Box::pin(relay.pass((head, response), reading, memory, delivered)).await;
        }
        let streams = terms.relay.is_none() && gate.streams();
        body::receive(response, reading, streams.then_some(gate), memory, delivered).await
    }
}

struct Direct<'a> {
    upstream: &'a Upstream,
    reply_size: u64,
}

impl Transport for Direct<'_> {
    async fn send(
        &mut self,
        hop: &Outbound,
        deadline: &mut Instant,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let via = Via { carrier: None, reply_size: self.reply_size };
        self.upstream.send(via, hop, *deadline, gate, memory).await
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
        Ok(Fetched { answer: self.fetch(&job.outbound, u64::MAX, gate, memory).await?, earner: None })
    }
}
