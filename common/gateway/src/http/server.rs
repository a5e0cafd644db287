//! Accepts connections, in the clear or over TLS, and speaks HTTP/1.1 or HTTP/2 on them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use super::front::{Caller, Front};
use super::watchdog::{Bark, Watched};
use super::wire::Socket;
use super::{Wire, multiplexed};
use crate::gateway::Gateway;
use crate::tls;

/// Bounds a request's head; 431 past it.
pub(super) const HEAD_BYTES_MAX: usize = 64 * 1024;
const AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);
const TLS_HANDSHAKE: u8 = 0x16;

struct Server {
    front: Arc<Front>,
    tls: Option<TlsAcceptor>,
}

/// Counts one open connection.
struct Place(Arc<Gateway>);

impl Place {
    fn take(gateway: &Arc<Gateway>) -> Option<Self> {
        let (open, place): (&AtomicUsize, _) = (&gateway.counters.connections, Self(gateway.clone()));
        (open.fetch_add(1, Relaxed) < gateway.base.limits().connections).then_some(place)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.counters.connections.fetch_sub(1, Relaxed);
    }
}

pub(crate) async fn serve(gateway: Arc<Gateway>, listener: TcpListener, routes: Router) {
    let tls = gateway.certificates.as_ref().map(tls::Certificates::acceptor);
    let server = Arc::new(Server { front: Arc::new(Front::new(&gateway, routes)), tls });
    while let Some(accepted) = gateway.engine.stopping.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, from)) => {
                let Some(place) = Place::take(&gateway) else { continue };
                let server = server.clone();
                tokio::spawn(async move {
                    server.converse(stream, from.ip().to_canonical()).await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("a connection could not be accepted: {error}");
                tokio::time::sleep(AFTER_ACCEPT_ERROR).await;
            }
        }
    }
}

impl Server {
    fn header_timeout(&self) -> Duration {
        self.front.gateway.base.limits().header_timeout
    }

    async fn converse(&self, stream: TcpStream, address: IpAddr) -> Option<()> {
        let _ = stream.set_nodelay(true);
        let mut deadline = Instant::now() + self.header_timeout();
        let (stream, is_http2) = Box::pin(timeout_at(deadline, self.greet(stream))).await.ok()??;
        let caller = Caller { address, is_exposed: self.tls.is_some() && matches!(stream, Either::Left(_)) };
        if is_http2 {
            Box::pin(multiplexed::serve(self.front.clone(), stream, caller)).await;
            return None;
        }
        let mut wire = Wire { stream, unread: Vec::new(), watchdog: Arc::default() };
        // hyper's buffers are nearly all of a connection's memory, so it is put away while nothing is said.
        loop {
            wire = Box::pin(self.serve_until_idle(wire, caller, &mut deadline)).await?;
            timeout_at(deadline, wire.readable()).await.ok()?.ok()?;
        }
    }

    /// Tells by its first bytes what a connection speaks, and whether that is HTTP/2.
    async fn greet(&self, stream: TcpStream) -> Option<(Socket, bool)> {
        let mut first = [0; 3];
        stream.peek(&mut first).await.ok()?;
        if first[0] != TLS_HANDSHAKE {
            return Some((Either::Left(stream), first == *b"PRI"));
        }
        let stream = Box::new(Box::pin(self.tls.as_ref()?.accept(stream)).await.ok()?);
        let is_http2 = match stream.get_ref().1.alpn_protocol() {
            Some(tls::ACME) => return None,
            protocol => protocol == Some(tls::HTTP2),
        };
        Some((Either::Right(stream), is_http2))
    }

    /// `None` once the connection is closed or upgraded.
    async fn serve_until_idle(&self, wire: Wire, caller: Caller, deadline: &mut Instant) -> Option<Wire> {
        let watchdog = &wire.watchdog.clone();
        let service = service_fn(|request| async move {
            watchdog.answering();
            let response = self.front.answer(request, caller).await;
            let Some(size) = response.body().size_hint().exact() else {
                return Ok(response.map(|body| Watched::wrap(body, watchdog.clone())));
            };
            watchdog.answered(size);
            Ok::<_, Infallible>(response)
        });
        let mut builder = http1::Builder::new();
        // Replicas must get the same headers, and a date would differ.
        builder.auto_date_header(false).header_read_timeout(None).max_buf_size(HEAD_BYTES_MAX);
        let mut connection = builder.serve_connection(TokioIo::new(wire), service).with_upgrades();
        tokio::select! {
            biased;
            _ = &mut connection => None,
            bark = watchdog.bark(self.header_timeout(), deadline) => {
                let parts = connection.into_parts().filter(|_| matches!(bark, Bark::Idle))?;
                let mut wire = parts.io.into_inner();
                wire.unread = [&parts.read_buf[..], &wire.unread].concat();
                Some(wire)
            }
        }
    }
}
