//! DNS over TCP. The library's own listener takes any number of connections, so this one stands in for it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use hickory_proto::op::MessageType;
use hickory_server::net::BufDnsStreamHandle;
use hickory_server::net::runtime::TokioTime;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::{Request, RequestHandler, ResponseHandle};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tollmesh_core::shares::SharedLimit;
use tollmesh_program::accept::accept_connections;

/// For a query to arrive and its answer to leave.
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

/// No connection counts as busy, since a query is answered in a moment and its sender would ask again.
pub(super) async fn serve(
    listener: TcpListener,
    connections: Arc<SharedLimit>,
    handler: impl RequestHandler,
) {
    let handler = Arc::new(handler);
    let serve = move |mut stream, _, _| {
        let handler = handler.clone();
        async move { while let Ok(Some(())) = timeout(QUERY_TIMEOUT, answer(&mut stream, &*handler)).await {} }
    };
    accept_connections(listener, connections, &[], serve).await;
}

/// `None` if the connection is closed, or carries anything but a query.
async fn answer(stream: &mut TcpStream, handler: &impl RequestHandler) -> Option<()> {
    let mut query = vec![0; stream.read_u16().await.ok()?.into()];
    stream.read_exact(&mut query).await.ok()?;
    let from = stream.peer_addr().ok()?;
    let request = Request::from_bytes(query, from, Protocol::Tcp).ok();
    let request = request.filter(|request| request.metadata.message_type == MessageType::Query)?;
    let (sender, mut answers) = BufDnsStreamHandle::new(from);
    handler.handle_request::<_, TokioTime>(&request, ResponseHandle::new(from, sender, Protocol::Tcp)).await;
    let answer = answers.next().now_or_never()??;
    let length = u16::try_from(answer.bytes().len()).ok()?;
    stream.write_all(&[&length.to_be_bytes(), answer.bytes()].concat()).await.ok()
}
