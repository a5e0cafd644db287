//! Serves HTTP/1.1 on the server's port. It answers CORS preflights, and tells each request its [`Peer`].

use crate::body::UnreadResponse;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

use axum::Router;
use http::{Method, Request};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use ipnet::IpNet;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tollmesh_core::shares::{Eviction, SharedLimit};
use tollmesh_program::accept::{accept_connections, connections_within_open_files};
use tollmesh_program::origin::is_from_foreign_page;
use tollmesh_program::{Peer, cors};
use tower_service::Service;

use crate::error::ApiError;
use crate::middleware::dialect_of;
use crate::tls::Tls;

/// While this many connections are open, a new one replaces an idle one, or else is closed at once.
const CONNECTIONS_MAX: usize = 20_000;
/// A larger request head gets 431. It leaves room for a URL with a question of 2,000 characters, which can
/// take 24 KB.
const BUFFER_BYTES_MAX: usize = 64 * 1024;
/// How long a request's head may take to arrive, and so also how long an idle connection is kept.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener {
    pub router: Router,
    pub tls: Option<Arc<Tls>>,
    pub trusted_proxies: Vec<IpNet>,
    /// Refuses calls from web pages that are not on loopback.
    pub loopback_pages_only: bool,
}

pub async fn serve(socket: TcpListener, listener: Listener) {
    let listener = Arc::new(listener);
    let serve = |stream, from, eviction| serve_connection(listener.clone(), stream, from, eviction);
    let limit = SharedLimit::new("connections", connections_within_open_files(CONNECTIONS_MAX));
    accept_connections(socket, limit, &listener.trusted_proxies, serve).await;
}

async fn serve_connection(listener: Arc<Listener>, stream: TcpStream, from: IpAddr, eviction: Arc<Eviction>) {
    let Some(tls) = &listener.tls else { return serve_http(&listener, stream, from, &eviction).await };
    if let Ok(Ok(stream)) =
        tokio::time::timeout(HANDSHAKE_TIMEOUT, Box::pin(tls.acceptor().accept(stream))).await
    {
        // Boxed, so that a plain connection does not carry the state of a TLS one.
        Box::pin(serve_http(&listener, stream, from, &eviction)).await;
    }
}

async fn serve_http(
    listener: &Listener,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    from: IpAddr,
    eviction: &Arc<Eviction>,
) {
    let Listener { router, trusted_proxies, loopback_pages_only, .. } = listener;
    let displaced = &CancellationToken::new();
    let service = service_fn(|mut request: Request<Incoming>| {
        Box::pin(async move {
            eviction.set_busy(true);
            let mut response = if request.method() == Method::OPTIONS {
                cors::preflight(request.headers())
            } else if *loopback_pages_only && is_from_foreign_page(request.method(), request.headers(), None)
            {
                ApiError::Forbidden("Under `tollmesh dev`, only web pages on loopback may call this server")
                    .respond(dialect_of(request.uri()))
            } else {
                let peer = Peer::of(from, request.headers(), trusted_proxies);
                request.extensions_mut().insert(peer);
                request.extensions_mut().insert(eviction.clone());
                let Ok(response) = router.clone().call(request).await;
                response
            };
            cors::allow(response.headers_mut());
            if let Some(UnreadResponse(memory)) = response.extensions_mut().remove() {
                tokio::spawn(cancel_if_displaced(memory, displaced.clone()));
            }
            // A debate goes on for as long as its stream does.
            eviction.set_busy(response.body().size_hint().exact().is_none());
            Ok::<_, Infallible>(response)
        })
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(BUFFER_BYTES_MAX);
    let mut connection = builder.serve_connection(TokioIo::new(stream), service);
    if displaced.run_until_cancelled(&mut connection).await.is_some() {
        eviction.set_busy(false);
        let _ = tokio::time::timeout(LINGER_TIMEOUT, linger(connection.into_parts().io.into_inner())).await;
    }
}

/// Ends once the response has been written, or has lost its memory.
async fn cancel_if_displaced(memory: Arc<Eviction>, displaced: CancellationToken) {
    memory.evicted().await;
    if memory.is_displaced() {
        displaced.cancel();
    }
}

/// Drops what the caller still sends. To close with bytes unread would reset the connection, and a caller that is
/// still uploading would never see why it was refused.
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<u64> {
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
