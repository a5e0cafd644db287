//! What the engine asks of whoever sends a request to its upstream: this process, or a node.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tollmesh_core::money::Usd;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::{Job, Origin, Steering};
use tollmesh_core::run::RunId;
use tollmesh_store::Journal;
use tollmesh_store::journal::Earner;

use super::feed::{Feed, Head};
use crate::budget::Room;
use crate::failure::Failure;
use crate::session::SessionNode;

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
    pub(super) fn into_failure(self, journal: &Journal) -> Failure {
        match self {
            Self::Unreachable(why) => Failure::Unreachable(why),
            Self::Broken(why) => Failure::UpstreamFailed(why),
            Self::ConnectTimeout | Self::Timeout => Failure::UpstreamTimeout,
            Self::TooLarge => Failure::ReplyTooLarge,
            Self::Stopped => journal.failure().map_or(Failure::Internal, Failure::Journal),
        }
    }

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
