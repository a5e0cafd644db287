//! What all the runs of one gateway share.

use super::exposure::ExposureShares;
use super::last_quarter::LastQuarter;
use std::collections::BTreeSet;
use std::sync::Arc;
use tollmesh_core::shares::FairQueue;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::channel::Escrow;
use tollmesh_core::payment::Asset;
use tollmesh_core::request::Job;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_store::Journal;
use tollmesh_store::cache::ReplyCache;

use super::error::EngineError;
use super::executor::Executor;
use super::flights::Flights;
use super::settler::Settler;
use super::turns::Turns;

/// How many large replies are read from the journal at once.
const LARGE_READS_MAX: usize = 2;

pub struct Engine {
    pub journal: Journal,
    pub cache: ReplyCache,
    /// Sends the requests of `/proxy`.
    pub executor: Arc<dyn Executor>,
    /// Counts the paid work under way. A clean stop waits for it.
    pub tasks: TaskTracker,
    /// Once this is cancelled, nothing new is charged.
    pub stopping: CancellationToken,
    /// Sends the requests for targets.
    pub(super) targets: Arc<dyn Executor>,
    pub(super) settler: Arc<dyn Settler>,
    /// How often the background tasks look for work.
    pub(super) tick: std::time::Duration,
    pub(super) flights: Arc<Flights>,
    /// The streams that are being copied for other coordinators.
    pub(super) published: Mutex<BTreeSet<RunId>>,
    pub(super) large_reads: Semaphore,
    /// By channel, for deposits and refunds.
    pub(super) channel_turns: Turns,
    /// Anyone can sign a voucher, so the questions that those raise get only a part of the chain's node.
    pub(super) channel_reads: FairQueue,
    /// Of the channels that can be watched, and of the fees that we advance for them.
    pub(super) channel_pools: LastQuarter,
    pub(super) exposure: ExposureShares,
    /// Wakes the watch of channels.
    pub(super) channel_changed: Notify,
    pub(super) claiming: tokio::sync::Mutex<()>,
    /// By payment, for the settlement of deferred ones.
    pub(super) collections: Turns,
}

impl Engine {
    /// Pass it to `start` before use.
    pub fn new(
        journal: Journal,
        cache: ReplyCache,
        settler: Arc<dyn Settler>,
        executor: Arc<dyn Executor>,
        targets: Arc<dyn Executor>,
        tick: std::time::Duration,
    ) -> Self {
        Self {
            journal,
            cache,
            executor,
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            targets,
            settler,
            tick,
            flights: Arc::default(),
            published: Mutex::default(),
            large_reads: Semaphore::new(LARGE_READS_MAX),
            channel_turns: Turns::default(),
            channel_reads: FairQueue::new(8),
            channel_pools: LastQuarter::default(),
            exposure: ExposureShares::default(),
            channel_changed: Notify::new(),
            claiming: Default::default(),
            collections: Turns::default(),
        }
    }

    pub fn now(&self) -> Timestamp {
        self.journal.now()
    }

    /// The number of requests that are being paid for or executed now.
    pub fn in_flight(&self) -> usize {
        self.flights.count()
    }

    pub fn escrows(&self) -> Vec<Arc<dyn Escrow>> {
        self.settler.escrows()
    }

    pub(super) fn escrow(&self, asset: &Asset) -> Result<Arc<dyn Escrow>, EngineError> {
        let escrow = self.escrows().into_iter().find(|escrow| escrow.asset() == asset);
        escrow.ok_or_else(|| EngineError::Unpaid(Some("this network has no channels".into())))
    }

    pub(super) fn executor_for(&self, job: &Job) -> &dyn Executor {
        if job.route_match.is_some() { &*self.targets } else { &*self.executor }
    }
}
