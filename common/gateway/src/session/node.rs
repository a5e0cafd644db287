//! What a session needs of the node that serves it.

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};
use tollmesh_core::reply::Answer;
use tollmesh_core::request::{Origin, Outbound};
use tollmesh_store::journal::Earner;

use crate::budget::Room;
use crate::engine::FetchError;
use crate::failure::Failure;

/// Held for as long as a session uses the node, so it can count towards the node's load.
#[async_trait]
pub trait SessionNode: Send + Sync {
    fn earner(&self) -> Earner;

    fn is_trusted(&self) -> bool;

    /// False for good once the link that it was picked on is lost.
    fn is_alive(&self) -> bool;

    /// Runs a request on this very node, at most once, in bounded time.
    async fn fetch(&self, outbound: &Outbound, room: &mut Room) -> Result<Answer, FetchError>;

    /// A TCP connection that the node makes, under its guard. It is never TLS: the gateway speaks that
    /// through the tunnel, so the node cannot read a `wss` relay. The caller bounds the time.
    async fn tunnel(&self, origin: &Origin) -> Result<Box<dyn Tunnel>, Failure>;
}

/// Pushes back when its far end is slow, ends or fails when the node is lost, and closes when dropped.
pub trait Tunnel: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Tunnel for T {}
