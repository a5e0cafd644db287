//! Drives runs: takes money, has the work done once, and shares the result. It knows nothing of HTTP,
//! chains or sockets, so the simulation runs this same code.

mod collect;
mod execute;
mod feed;
mod flights;
mod free;
mod look;
mod mirror;
mod proxy;
mod purchase;
mod resend;
mod upkeep;

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Asset, Payment, PaymentId, Settlement};
use tollmesh_core::reply::{Answer, Outcome};
use tollmesh_core::request::{Job, Origin, ProxyRequest, Steering};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::Price;
use tollmesh_store::Journal;
use tollmesh_store::cache::ReplyCache;
use tollmesh_store::journal::{Earner, News};

pub use self::collect::Money;
pub use self::feed::{Broken, Feed, Follower, Head};
use self::flights::Flights;
pub use self::flights::Given;
pub use self::proxy::Served;
pub use self::purchase::{Bought, Wish, secret_digest};
use crate::budget::Room;
use crate::failure::Failure;
use crate::session::SessionNode;

/// Moves money.
#[async_trait]
pub trait Settler: Send + Sync {
    async fn settle(&self, payment: &Payment) -> Settlement;

    /// Asks what became of a payment that may or may not have been tried.
    async fn resolve(&self, payment: &Payment) -> Settlement;

    /// Whether a verified payment is surely its payer's, so that it may spend that payer's credit.
    fn proves_payer(&self, payment: &Payment) -> bool;

    /// What a balance in `asset` is debited. `None` if that asset is no longer taken.
    fn debit(&self, asset: &Asset, price: Price) -> Option<Amount>;
}

/// Does the work, here or on a node.
#[async_trait]
pub trait Executor: Send + Sync {
    /// Refuses what can be known to fail, before any money moves.
    async fn admit(&self, job: &Job) -> Result<(), Failure>;

    /// Opens `gate` before the first byte of a write leaves, and sends a write at most once.
    async fn execute(&self, job: &Job, gate: &mut dyn Gate, room: &mut Room) -> Result<Fetched, FetchError>;

    /// Picks a node for a session; `None` serves it here. Where `steering` names neither a trust nor a
    /// domain, the operator's default trust holds. `origin` is where the node must be willing to go.
    fn session_node(
        &self,
        _steering: &Steering,
        _origin: Option<&Origin>,
    ) -> Result<Option<Arc<dyn SessionNode>>, Failure> {
        Ok(None)
    }

    fn overview(&self) -> Overview {
        Overview::default()
    }

    /// `None` where no node can join.
    fn nodes(&self) -> Option<Vec<NodeGlance>> {
        None
    }

    /// Counters for each node, for `/stats`.
    fn router_stats(&self) -> serde_json::Map<String, serde_json::Value> {
        serde_json::Map::new()
    }
}

/// Told that the upstream is connected. Opening it again does nothing.
#[async_trait]
pub trait Gate: Send {
    async fn open(&mut self) -> Result<(), FetchError>;

    /// The run that pays for this work.
    fn run(&self) -> Option<RunId> {
        None
    }

    /// Whether the reply is wanted as it comes.
    fn streams(&self) -> bool {
        false
    }

    /// Shows callers the head of a reply whose body is then appended to the feed. It cannot be taken back,
    /// so no other reply may follow it.
    fn feed(&mut self, _head: Head) -> Option<Feed> {
        None
    }
}

/// For work that has no run of its own.
pub struct NoGate;

#[async_trait]
impl Gate for NoGate {
    async fn open(&mut self) -> Result<(), FetchError> {
        Ok(())
    }
}

pub struct Fetched {
    pub answer: Answer,
    /// `None` if it was served locally.
    pub earner: Option<Earner>,
}

impl Fetched {
    fn into_outcome(mut self, request: &ProxyRequest) -> Outcome {
        request.redact(&mut self.answer.headers);
        Outcome::Answered { answer: self.answer, node: self.earner.map(|earner| earner.node) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FetchError {
    /// Certainly, nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// Likewise.
    #[error("no connection was made in time")]
    ConnectTimeout,
    /// Likewise: the gate would not open.
    #[error("the request could not be recorded")]
    Stopped,
    #[error("{0}")]
    Broken(String),
    #[error("no whole reply came in time")]
    Timeout,
    #[error("the reply is larger than the limit")]
    TooLarge,
}

impl FetchError {
    pub fn sent_nothing(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::ConnectTimeout | Self::Stopped)
    }
}

/// What `/health` says of the nodes behind an executor.
#[derive(Default)]
pub struct Overview {
    pub active_nodes: usize,
    /// `None` where no node can join.
    pub join_price: Option<Usd>,
}

/// What anyone may see of a node.
#[derive(Serialize)]
pub struct NodeGlance {
    pub id: String,
    pub region: Option<String>,
    pub score: u8,
    /// Jobs and sessions that it has now.
    pub load: u64,
    pub served: u64,
    pub is_serving: bool,
    pub is_trusted: bool,
}

/// What a caller brought to pay with. None of it is examined until a run needs paying for.
pub enum Means<'a> {
    Nothing,
    Unusable(Failure),
    Payment {
        id: PaymentId,
        verify: BoxFuture<'a, Result<Payment, Failure>>,
    },
    /// The digest of a balance's key.
    Balance(Digest),
}

impl Means<'_> {
    pub fn payment_id(&self) -> Option<PaymentId> {
        match self {
            Self::Payment { id, .. } => Some(*id),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Clock {
    System,
    /// Follows tokio's paused clock, from a known moment on it.
    Simulated(tokio::time::Instant, Timestamp),
}

pub struct Engine {
    pub journal: Journal,
    pub cache: ReplyCache,
    pub executor: Arc<dyn Executor>,
    /// Paid work that outlives its caller. A clean stop waits for it.
    pub tasks: TaskTracker,
    /// Once cancelled, nothing new is charged.
    pub stopping: CancellationToken,
    /// Does the work that has a booking.
    targets: Arc<dyn Executor>,
    settler: Arc<dyn Settler>,
    clock: Clock,
    flights: Flights,
    /// The streams that are being copied for other coordinators.
    published: Mutex<BTreeSet<RunId>>,
    large_reads: Semaphore,
}

impl Engine {
    /// Also starts the task that ends runs in their time and asks after pending payments.
    pub fn start(
        journal: Journal,
        cache: ReplyCache,
        settler: Arc<dyn Settler>,
        executor: Arc<dyn Executor>,
        targets: Arc<dyn Executor>,
        clock: Clock,
    ) -> Arc<Self> {
        let engine = Arc::new(Self {
            journal,
            cache,
            executor,
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            targets,
            settler,
            clock,
            flights: Flights::default(),
            published: Mutex::default(),
            large_reads: Semaphore::new(2),
        });
        let weak = Arc::downgrade(&engine);
        engine.journal.follow(move |news| match (weak.upgrade(), news) {
            (Some(engine), News::Reply(key)) => engine.cache.forget(Some(key)),
            (Some(engine), News::Everything) => engine.cache.forget(None),
            (Some(engine), News::Record { table: mirror::WANTS, key }) => engine.publish(key),
            _ => {}
        });
        tokio::spawn(engine.clone().keep_up());
        if engine.journal.is_shared() {
            tokio::spawn(engine.clone().keep_clearing_streams());
        }
        engine
    }

    pub fn now(&self) -> Timestamp {
        match self.clock {
            Clock::System => Timestamp::now(),
            Clock::Simulated(instant, then) => then + instant.elapsed(),
        }
    }

    /// Requests that are being paid for or executed now.
    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }
}
