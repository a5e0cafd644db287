//! What the engine asks of whoever sends a request to its upstream: this process, or a node.

use async_trait::async_trait;
use tollmesh_core::money::Usd;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::Job;
use tollmesh_core::run::{Earner, Payer, RunId};

use super::feed::{Feed, Head};
use crate::error::{EngineError, FetchError};
use crate::memory::MemoryPermit;

/// Does the work, here or on a node.
#[async_trait]
pub trait Executor: Send + Sync {
    /// Refuses what can be known to fail, before any money moves.
    async fn admit(&self, job: &Job) -> Result<(), EngineError>;

    /// Opens `gate` before the first byte of a write leaves, and sends a write at most once.
    async fn execute(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError>;
}

/// Told that the upstream is connected. Opening it again does nothing.
#[async_trait]
pub trait Gate: Send {
    async fn open(&mut self) -> Result<(), FetchError>;

    /// The run that pays for this work.
    fn run(&self) -> Option<RunId> {
        None
    }

    /// Who paid for that run.
    fn payer(&self) -> Option<Payer> {
        None
    }

    /// Says what a metered request has cost. The last word counts, and the rest of the price goes back.
    fn report_cost(&mut self, _cost: Usd) {}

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
