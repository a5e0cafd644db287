//! The coordinator's end of one node's link. Nothing that the node sends is believed before it is
//! checked, and nothing is waited for without a deadline.

pub mod accept;
mod liveness;
mod streamed;
mod tunnel;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderValue, Method, Request, Uri};
use parking_lot::{Mutex, RwLock};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::{Origin, Outbound};
use tollmesh_core::run::RunId;
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{MemoryPermit, ReplyBuffer};
use tollmesh_gateway::upstream::Pool;
use tollmesh_link::{
    Assignment, HEAD_BYTES_MAX, IDLE_SEALED_MAX, NOTE_BYTES_MAX, POLICY_BYTES_MAX, Policy, PublicKey,
    RUN_HEADER, Report, StreamError, Terms, encode, next_piece, path, receive, send_message,
};

use self::liveness::Liveness;

/// Beyond a job's own time-out, for its way to the node and back.
const TRANSIT: Duration = Duration::from_secs(5);
/// A node that has failed this many jobs in a row is passed over for a while after each. One that fails
/// at once would otherwise always look the least loaded.
const FAILURES_TO_EJECT: u32 = 3;
const EJECTION_TIME: Duration = Duration::from_secs(5);
/// The least time between two changes of a node's policy.
const POLICY_PAUSE: Duration = Duration::from_millis(250);
/// Added to each node's latency, so that small differences steer no work.
const LATENCY_FLOOR: Duration = Duration::from_millis(50);
const PLACE_BYTES: usize = 8192;
const LATE: &str = "its report did not arrive in time";

pub struct Link {
    pub id: NodeId,
    pub key: PublicKey,
    /// The address that it came from.
    pub caller: CallerId,
    pub terms: Terms,
    /// How many of the places for unregistered links it takes. Long lists of hosts take several.
    pub places: usize,
    pub jobs: AtomicU32,
    pub sessions: AtomicU32,
    pub liveness: Liveness,
    /// Its idle sealed connections.
    pub pool: Pool,
    /// `None` for a release 1 node, which carries no sealed request.
    policy: Option<RwLock<Policy>>,
    tunnels: Arc<AtomicU32>,
    /// A moving average of its latest jobs' times.
    latency_micros: AtomicU64,
    strikes: AtomicU32,
    /// A hash of the last origin whose failure was held against the node.
    last_blamed: AtomicU64,
    rests_until: AtomicU64,
    sender: Mutex<SendRequest<Bytes>>,
    job_uri: Uri,
    closing: CancellationToken,
    /// Fires once its node is a member.
    pub(crate) registered: CancellationToken,
}

/// Why a job has no report.
pub enum LinkError {
    /// Certainly, it never left the coordinator.
    Unsent,
    /// Words that read on from "the node failed:".
    Failed(String),
}

impl Link {
    pub(crate) fn new(
        key: PublicKey,
        caller: CallerId,
        terms: Terms,
        policy: Option<Policy>,
        sender: SendRequest<Bytes>,
    ) -> Self {
        Self {
            id: key.node_id(),
            caller,
            key,
            places: 1 + encode(&(&terms, &policy)).len() / PLACE_BYTES,
            terms,
            jobs: AtomicU32::new(0),
            sessions: AtomicU32::new(0),
            liveness: Liveness::default(),
            pool: Pool::new(IDLE_SEALED_MAX),
            policy: policy.map(RwLock::new),
            tunnels: Arc::default(),
            latency_micros: AtomicU64::new(0),
            strikes: AtomicU32::new(0),
            last_blamed: AtomicU64::new(0),

            rests_until: AtomicU64::new(0),
            sender: Mutex::new(sender),
            job_uri: uri(PathAndQuery::from_static(path::JOB)),
            closing: CancellationToken::new(),
            registered: CancellationToken::new(),
        }
    }

    pub fn close(&self) {
        self.closing.cancel();
    }

    /// False for good once it is lost, or its node has begun to stop.
    pub fn is_open(&self) -> bool {
        !matches!(self.sender.lock().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }

    pub fn seals(&self) -> bool {
        self.policy.is_some()
    }

    /// Whether its owner has set `node.tunnels`.
    pub fn carries_proxy_tunnels(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.read().tunnels)
    }

    /// False if the node has said that it would decline.
    pub fn may_accept(&self, outbound: &Outbound) -> bool {
        self.terms.allow(outbound)
            && self.policy.as_ref().is_none_or(|policy| policy.read().may_allow(&outbound.target.origin))
    }

    /// Keeps up with the node's reloads. It ends when the node stops or breaks the protocol.
    async fn follow_policy(&self) -> Option<()> {
        let policy = self.policy.as_ref()?;
        // A stranger could otherwise make us hold a long answer that never ends.
        self.registered.cancelled().await;
        loop {
            let known = encode(&*policy.read());
            let changed = self.exchange(path::POLICY, known, POLICY_BYTES_MAX).await.ok()?;
            *policy.write() = Policy::read(&changed).ok()?;
            sleep(POLICY_PAUSE).await;
        }
    }

    /// Grows with the time that one more job would take: its jobs in flight, by its recent latency.
    pub fn cost(&self) -> f64 {
        let latency = self.latency_micros.load(Relaxed) + LATENCY_FLOOR.as_micros() as u64;
        (f64::from(self.jobs.load(Relaxed)) + 1.0) * latency as f64
    }

    pub fn record_latency(&self, took: Duration) {
        let average = self.latency_micros.load(Relaxed);
        self.latency_micros.store((3 * average + took.as_micros() as u64) / 4, Relaxed);
    }

    pub fn has_room_for_job(&self) -> bool {
        self.jobs.load(Relaxed) < self.terms.max_jobs
    }

    pub fn has_room_for_tunnel(&self) -> bool {
        self.tunnels.load(Relaxed) < self.terms.max_tunnels
    }

    pub fn record_success(&self) {
        self.strikes.store(0, Relaxed);
    }

    pub fn record_failure(&self) {
        self.strikes.fetch_add(1, Relaxed);
        self.rests_until.store((Timestamp::now() + EJECTION_TIME).millis(), Relaxed);
    }

    /// For a failure that the node lays on an upstream. One origin that keeps failing counts once.
    pub fn record_upstream_failure(&self, origin: &Origin) {
        let mut hasher = DefaultHasher::new();
        origin.hash(&mut hasher);
        if self.last_blamed.swap(hasher.finish(), Relaxed) != hasher.finish() {
            self.record_failure();
        }
    }

    pub fn is_ejected(&self) -> bool {
        self.strikes.load(Relaxed) >= FAILURES_TO_EJECT
            && Timestamp::now().millis() < self.rests_until.load(Relaxed)
    }

    fn open(&self, uri: Uri, run: Option<RunId>) -> Option<(ResponseFuture, SendStream<Bytes>)> {
        let mut request = Request::new(());
        (*request.method_mut(), *request.uri_mut()) = (Method::POST, uri);
        if let Some(run) = run {
            let mut value = HeaderValue::from(run.0);
            // No value comes twice, so none is worth a place in HTTP/2's table of headers.
            value.set_sensitive(true);
            request.headers_mut().insert(RUN_HEADER, value);
        }
        // A handle of its own, since one handle may have only one stream waiting to open.
        let mut sender = self.sender.lock().clone();
        sender.send_request(request, false).ok()
    }

    pub async fn run(
        &self,
        job: &Assignment,
        run: RunId,
        outbound: &Outbound,
        memory: &mut MemoryPermit,
    ) -> Result<Report, LinkError> {
        let (response, mut stream) = self.open(self.job_uri.clone(), Some(run)).ok_or(LinkError::Unsent)?;
        let exchange = async {
            // A node that declines early may cut the sending short, and its report still counts.
            let _ = send_message(&mut stream, job.head(outbound), outbound.body.clone()).await;
            let mut message = ReplyBuffer::default();
            fill(
                &mut message,
                response.await.map_err(lost)?.into_body(),
                job.reply_size + HEAD_BYTES_MAX as u64,
                memory,
            )
            .await?;
            Ok::<_, LinkError>(message)
        };
        let message = timeout(job.timeout + TRANSIT, exchange).await.map_err(|_| failed(LATE))??;
        let message = message.finish(memory).await.map_err(failed)?;
        Report::read(&message, job).map_err(|nonsense| LinkError::Failed(nonsense.to_string()))
    }

    /// A short message and its short answer. The caller bounds the time.
    pub async fn ask(&self, path: &'static str, message: Vec<u8>) -> Result<Bytes, StreamError> {
        self.exchange(path, message, NOTE_BYTES_MAX as u64).await
    }

    async fn exchange(&self, path: &'static str, message: Vec<u8>, limit: u64) -> Result<Bytes, StreamError> {
        let (response, mut stream) =
            self.open(uri(PathAndQuery::from_static(path)), None).ok_or(StreamError::Lost)?;
        send_message(&mut stream, message, Bytes::new()).await?;
        receive(response.await?.into_body(), limit).await
    }
}

fn failed(why: impl ToString) -> LinkError {
    LinkError::Failed(why.to_string())
}

fn lost(error: h2::Error) -> LinkError {
    failed(StreamError::from(error))
}

/// Reads the rest of a stream, of which `left` bytes may still come. It never waits for memory.
async fn fill(
    buffer: &mut ReplyBuffer,
    mut stream: RecvStream,
    mut left: u64,
    memory: &mut MemoryPermit,
) -> Result<(), LinkError> {
    while let Some(piece) = next_piece(&mut stream, &mut left).await.map_err(failed)? {
        buffer.push(piece, memory).await.map_err(failed)?;
    }
    Ok(())
}

fn uri(path: PathAndQuery) -> Uri {
    let parts = Uri::builder().scheme(Scheme::HTTPS).authority(Authority::from_static("node"));
    parts.path_and_query(path).build().expect("every part is valid")
}
