//! What a gateway asks of the nodes behind it: one to serve a session, and figures for its status pages.

use std::sync::Arc;

use async_trait::async_trait;
use serde::Serialize;
use serde_json::{Map, Value};
use tokio::io::{AsyncRead, AsyncWrite};
use tollmesh_core::money::Usd;
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::{Origin, Outbound, Steering};
use tollmesh_core::payment::Asset;

use tollmesh_core::run::{Earner, RunId};
use tollmesh_engine::{EngineError, FetchError, Fetched, MemoryPermit};

/// A request that a node is to run.
#[derive(Clone, Copy)]
pub struct NodeRequest<'a> {
    pub outbound: &'a Outbound,
    pub steering: &'a Steering,
    /// The run that pays for it, which the node logs.
    pub run: RunId,
    /// In bytes. `limits.reply_size` holds as well.
    pub reply_size: u64,
}

/// Held for as long as a session uses the node, so it can count towards the node's load.
#[async_trait]
pub trait SessionNode: Send + Sync {
    fn earner(&self) -> Earner;

    /// Whether the rules of trust let it have this request.
    fn is_cleared_for(&self, steering: &Steering, outbound: &Outbound) -> bool;

    /// False for good once the link that it was picked on is lost.
    fn is_alive(&self) -> bool;

    /// Runs a request on this very node, at most once, in bounded time. After an error that
    /// [sent nothing](FetchError::sent_nothing), it may be tried elsewhere.
    async fn fetch(&self, request: NodeRequest<'_>, memory: &mut MemoryPermit)
    -> Result<Fetched, FetchError>;

    /// How many bytes each of its tunnels takes in, and holds in our memory, while nobody reads it.
    fn tunnel_window(&self) -> usize;

    /// A TCP connection that the node makes, under its guard. It is never TLS: the gateway speaks that
    /// through the tunnel, so the node cannot read a `wss` relay. The caller bounds the time.
    async fn tunnel(&self, origin: &Origin, run: RunId) -> Result<Box<dyn Tunnel>, EngineError>;
}

/// Pushes back when its far end is slow, ends or fails when the node is lost, and closes when dropped.
pub trait Tunnel: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Tunnel for T {}

pub trait NodePool: Send + Sync {
    /// Picks a node for a session, or `None` to serve it here. Where `steering` names neither a trust nor a
    /// domain, the operator's default trust holds. `outbound` is the request or the relay that it must take.
    fn session_node(
        &self,
        steering: &Steering,
        outbound: Option<&Outbound>,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError>;

    /// The same for a forward proxy's tunnel, among the nodes that carry those.
    fn tunnel_node(
        &self,
        steering: &Steering,
        outbound: &Outbound,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError>;

    /// Where a node's earnings in this asset go. `None` if it has given no address for that network.
    fn reward_address(&self, node: NodeId, asset: &Asset) -> Option<RewardAddress>;

    fn overview(&self) -> Overview;

    /// `None` where no node can join.
    fn nodes(&self) -> Option<Vec<NodeSummary>>;

    /// Counters for each node, for `/stats`.
    fn router_stats(&self) -> Map<String, Value>;
}

/// The pool of a gateway that no node can join, so that it serves everything itself.
pub struct NoNodes;

impl NodePool for NoNodes {
    fn session_node(
        &self,
        _: &Steering,
        _: Option<&Outbound>,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError> {
        Ok(None)
    }

    fn tunnel_node(&self, _: &Steering, _: &Outbound) -> Result<Option<Arc<dyn SessionNode>>, EngineError> {
        Ok(None)
    }

    fn reward_address(&self, _: NodeId, _: &Asset) -> Option<RewardAddress> {
        None
    }

    fn overview(&self) -> Overview {
        Overview::default()
    }

    fn nodes(&self) -> Option<Vec<NodeSummary>> {
        None
    }

    fn router_stats(&self) -> Map<String, Value> {
        Map::new()
    }
}

pub struct RewardAddress {
    pub address: String,
    /// Such a node earns no more, so it is paid without waiting for the minimum.
    pub has_left: bool,
}

/// What `/health` says of the nodes behind a gateway.
#[derive(Default)]
pub struct Overview {
    pub active_nodes: usize,
    /// `None` where no node can join.
    pub join_price: Option<Usd>,
}

/// What anyone may see of a node.
#[derive(Serialize)]
pub struct NodeSummary {
    pub id: String,
    pub region: Option<String>,
    pub score: u8,
    /// Jobs and sessions that it has now.
    pub load: u64,
    pub served: u64,
    pub is_serving: bool,
    pub is_trusted: bool,
    /// For the operator alone.
    #[serde(skip)]
    pub contact: String,
}
