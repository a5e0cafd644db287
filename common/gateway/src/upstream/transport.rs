//! The ways in which a request can leave: straight from here, or sealed through a node.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, timeout};
use tollmesh_core::outbound::{Origin, Outbound};
use tollmesh_core::reply::Answer;
use tollmesh_core::run::RunId;
use tollmesh_engine::{FetchError, Gate, MemoryPermit};

use super::dial::{Alpn, Dialer};
use super::pool::{Connection, JobNotices, Pool, unreachable};
use crate::nodes::Tunnel;

/// For a node's connection and our TLS handshake through it. Nothing has been sent, so the request can then move.
const SEALED_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Sends each hop of one request: the request itself, and then its redirects.
pub trait Transport: Send {
    /// If not, the redirect is the answer.
    fn may_follow(&self, _next: &Outbound) -> bool {
        true
    }

    /// It may put `deadline` off, for time that was lost through no fault of the upstream's.
    fn send(
        &mut self,
        hop: &Outbound,
        deadline: &mut Instant,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> impl Future<Output = Result<Answer, FetchError>> + Send;
}

/// A node that carries one request's bytes. We speak TLS through it, so it can neither read nor change them.
#[async_trait]
pub trait Carrier: Send + Sync {
    /// The run that the node logs the request under.
    fn run(&self) -> RunId;

    /// The idle connections through this node.
    fn pool(&self) -> &Pool;

    /// Whether there is room to keep one more connection open.
    fn has_room_to_pool(&self) -> bool;

    /// A TCP connection that the node makes. It tells the node of each run that is put in `notices`.
    async fn connect(&self, origin: &Origin, notices: JobNotices) -> Result<Box<dyn Tunnel>, FetchError>;
}

/// How one hop is sent.
#[derive(Clone, Copy)]
pub struct Via<'a> {
    pub carrier: Option<&'a dyn Carrier>,
    /// In bytes. `limits.reply_size` holds as well.
    pub reply_size: u64,
}

impl Via<'_> {
    pub const DIRECT: Self = Self { carrier: None, reply_size: u64::MAX };

    /// An idle connection from the carrier's pool, or else from `own`.
    pub(super) fn take(self, own: &Pool, origin: &Origin, safe: bool) -> Option<Connection> {
        let Some(carrier) = self.carrier else { return own.take(origin, safe) };
        // A write gets a new connection. Its handshake shows that the node is there and willing, so a node that
        // has just died or changed its mind leaves the write unsent, and not in doubt.
        let connection = safe.then(|| carrier.pool().take(origin, safe))??;
        connection.notices.iter().for_each(|notices| notices.lock().push(carrier.run()));
        Some(connection)
    }

    pub(super) fn put(self, own: &Pool, origin: &Origin, connection: Connection) {
        match self.carrier {
            None => own.put(origin, connection),
            Some(carrier) if carrier.has_room_to_pool() => carrier.pool().put(origin, connection),
            Some(_) => {}
        }
    }

    pub(super) async fn connect(self, dialer: &Dialer, origin: &Origin) -> Result<Connection, FetchError> {
        let Some(carrier) = self.carrier else { return Connection::direct(dialer, origin).await };
        let notices = JobNotices::default();
        let securing = async {
            let tunnel = carrier.connect(origin, notices.clone()).await?;
            dialer.secure(origin, Alpn::Http1Or2, tunnel).await.map_err(unreachable)
        };
        let tls =
            timeout(SEALED_CONNECT_TIMEOUT, securing).await.map_err(|_| FetchError::ConnectTimeout)??;
        let is_http2 = tls.get_ref().1.alpn_protocol() == Some(b"h2");
        let mut connection = Connection::over(tls, is_http2, origin).await?;
        connection.notices = Some(notices);
        Ok(connection)
    }
}
