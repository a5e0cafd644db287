//! Accepts connections, and passes each request through the checks that all routes share.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::response::{IntoResponse, Response};
use http::header::ORIGIN;
use http::{Method, Request};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};
use tollmesh_program::cors;
use tower_service::Service;

use super::peer::{Peer, RateLimit};
use super::watchdog::{Bark, Watched};
use super::{Wire, proxy};
use crate::failure::Failure;
use crate::gateway::Gateway;

/// Bounds a request's head; 431 past it.
const BUFFER_BYTES_MAX: usize = 64 * 1024;
const AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

struct Server {
    gateway: Arc<Gateway>,
    router: Router,
    rate: RateLimit,
}

pub(crate) async fn serve(gateway: Arc<Gateway>, listener: TcpListener, routes: Router) {
    let limits = &gateway.base.config.limits;
    let places = Arc::new(Semaphore::new(limits.connections.min(Semaphore::MAX_PERMITS)));
    let (router, rate) = (super::router(&gateway, routes), RateLimit::new(limits.requests_per_second));
    let server = Arc::new(Server { gateway: gateway.clone(), router, rate });
    while let Some(accepted) = gateway.engine.stopping.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, from)) => {
                let Ok(place) = places.clone().try_acquire_owned() else { continue };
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
    async fn converse(&self, stream: TcpStream, from: IpAddr) {
        let _ = stream.set_nodelay(true);
        let mut wire = Wire { stream, unread: Vec::new(), watchdog: Arc::default() };
        let mut deadline = Instant::now() + self.gateway.base.config.limits.header_timeout;
        // hyper's buffers are nearly all of a connection's memory, so it is put away while nothing is said.
        while timeout_at(deadline, wire.stream.readable()).await.is_ok()
            && let Some(idle) = Box::pin(self.serve_until_idle(wire, from, &mut deadline)).await
        {
            wire = idle;
        }
    }

    /// `None` once the connection is closed or upgraded.
    async fn serve_until_idle(&self, wire: Wire, from: IpAddr, deadline: &mut Instant) -> Option<Wire> {
        let watchdog = &wire.watchdog.clone();
        let service = service_fn(|request| async move {
            watchdog.answering();
            let response = self.answer(request, from).await;
            let Some(size) = response.body().size_hint().exact() else {
                return Ok(response.map(|body| Watched::wrap(body, watchdog.clone())));
            };
            watchdog.answered(size);
            Ok::<_, Infallible>(response)
        });
        let mut builder = http1::Builder::new();
        // Replicas must get the same headers, and a date would differ.
        builder.auto_date_header(false).header_read_timeout(None).max_buf_size(BUFFER_BYTES_MAX);
        let mut connection = builder.serve_connection(TokioIo::new(wire), service).with_upgrades();
        tokio::select! {
            biased;
            _ = &mut connection => None,
            bark = watchdog.bark(self.gateway.base.config.limits.header_timeout, deadline) => {
                let parts = connection.into_parts().filter(|_| matches!(bark, Bark::Idle))?;
                let mut wire = parts.io.into_inner();
                wire.unread = [&parts.read_buf[..], &wire.unread].concat();
                Some(wire)
            }
        }
    }

    async fn answer(&self, mut request: Request<Incoming>, from: IpAddr) -> Response {
        let peer = Peer::of(from, request.headers(), &self.gateway.base.config.trusted_proxies);
        let is_proxy = request.method() == Method::POST && request.uri().path() == "/proxy";
        let needs_cors = !is_proxy || request.headers().contains_key(ORIGIN);
        let mut response = if !self.rate.admits(peer) {
            Failure::RateLimited.into_response()
        } else if is_proxy {
            proxy::answer(&self.gateway, request).await
        } else if request.method() == Method::OPTIONS {
            cors::preflight(request.headers())
        } else if request.uri().path().starts_with(proxy::TARGETS) {
            Box::pin(proxy::answer(&self.gateway, request)).await
        } else {
            request.extensions_mut().insert(peer);
            let Ok(response) = Box::pin(self.router.clone().call(request)).await;
            response
        };
        if needs_cors {
            cors::allow(response.headers_mut());
        }
        response
    }
}
