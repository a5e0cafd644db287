//! Accepts connections, in the clear or over TLS, and speaks HTTP/1.1 or HTTP/2 on them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tollmesh_core::boxed::boxed;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::shares::{Eviction, SharedLimit};
use tollmesh_program::accept::{accept_connections, caller_at};

use super::middleware::{Caller, Middleware};
use super::responses::Responses;
use super::socket::{HEAD_BYTES_MAX, Socket};
use super::watchdog::{TimeoutReason, Watched};
use super::{ClientSocket, multiplexed};
use crate::tls;

const TLS_HANDSHAKE: u8 = 0x16;

pub(crate) struct Server {
    pub middleware: Arc<Middleware>,
    pub tls: Option<TlsAcceptor>,
    pub limits: Reloadable<Limits>,
    pub connections: Arc<SharedLimit>,
    pub http2_buffers: Arc<SharedLimit>,
    pub trusted_proxies: Vec<IpNet>,
    pub responses: Responses,
    pub stopping: CancellationToken,
}

impl Server {
    /// Accepts connections until the gateway stops.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let serve = |stream, address, eviction: Arc<Eviction>| {
            let server = self.clone();
            async move { server.serve_connection(stream, address, &eviction).await }
        };
        let accepting = accept_connections(listener, self.connections.clone(), &self.trusted_proxies, serve);
        self.stopping.run_until_cancelled(accepting).await;
    }

    fn header_timeout(&self) -> Duration {
        self.limits.get().header_timeout
    }

    async fn serve_connection(
        &self,
        stream: TcpStream,
        address: IpAddr,
        eviction: &Arc<Eviction>,
    ) -> Option<()> {
        let mut deadline = Instant::now() + self.header_timeout();
        let (stream, is_http2) =
            Box::pin(timeout_at(deadline, self.detect_protocol(stream))).await.ok()??;
        let is_plaintext = self.tls.is_some() && matches!(stream, Either::Left(_));
        let caller = Caller { address, is_plaintext, connection: None };
        if is_http2 {
            Box::pin(multiplexed::serve(
                self.middleware.clone(),
                stream,
                caller,
                eviction,
                self.http2_buffers.permit(caller_at(address, &self.trusted_proxies)),
                self.header_timeout(),
                &self.responses,
            ))
            .await;
            return None;
        }
        let mut socket = ClientSocket { stream, unread: Vec::new(), watchdog: Arc::default() };
        // hyper's buffers are nearly all of a connection's memory, so they are freed while the connection is idle.
        loop {
            socket = Box::pin(self.serve_until_idle(socket, caller, eviction, &mut deadline)).await?;
            timeout_at(deadline, socket.readable()).await.ok()?.ok()?;
        }
    }

    /// Tells by its first bytes what a connection speaks, and whether that is HTTP/2.
    async fn detect_protocol(&self, stream: TcpStream) -> Option<(Socket, bool)> {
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
    async fn serve_until_idle(
        &self,
        socket: ClientSocket,
        caller: Caller<'_>,
        eviction: &Arc<Eviction>,
        deadline: &mut Instant,
    ) -> Option<ClientSocket> {
        let (watchdog, active) = (&socket.watchdog.clone(), self.responses.token());
        let caller = Caller { connection: Some(eviction), ..caller };
        let service = service_fn(|request| {
            boxed(|| async move {
                watchdog.answering();
                eviction.set_busy(true);
                let response = self.middleware.answer(request, caller).await;
                let Some(size) = response.body().size_hint().exact() else {
                    return Ok(response.map(|body| Watched::wrap(body, watchdog.clone())));
                };
                watchdog.answered(size);
                Ok::<_, Infallible>(response)
            })
        });
        let mut builder = http1::Builder::new();
        // Replicas must get the same headers, and a date would differ.
        builder
            .auto_date_header(false)
            .header_read_timeout(None)
            .max_buf_size(HEAD_BYTES_MAX)
            .max_header_size(HEAD_BYTES_MAX);
        let mut connection = builder.serve_connection(TokioIo::new(socket), service).with_upgrades();
        let mut is_closing = false;
        let timed_out = loop {
            let must_close = move || self.responses.are_finishing() && !(is_closing && eviction.is_busy());
            tokio::select! {
                biased;
                _ = &mut connection => break None,
                reason = watchdog.timed_out(self.header_timeout(), deadline, eviction, must_close) => match reason {
                    TimeoutReason::Stopping if eviction.is_busy() => Pin::new(&mut connection).graceful_shutdown(),
                    reason => break Some(reason),
                }
            }
            is_closing = true;
        };
        drop(active);
        eviction.set_busy(false);
        let parts = connection.into_parts()?;
        let mut socket = parts.io.into_inner();
        match timed_out {
            Some(TimeoutReason::Idle) => {
                socket.unread = [&parts.read_buf[..], &socket.unread].concat();
                return Some(socket);
            }
            Some(TimeoutReason::TooSlow | TimeoutReason::Stopping) => {}
            None => _ = Box::pin(timeout(self.header_timeout(), socket.linger())).await,
        }
        None
    }
}
