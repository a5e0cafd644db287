//! What every request passes on its way to a route: the rate limit, CORS, the counters and the access log.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::response::{IntoResponse, Response};
use http::header::ORIGIN;
use http::{HeaderName, HeaderValue, Method, Request};
use hyper::body::Incoming;
use tollmesh_program::cors;
use tower_service::Service;
use tracing::Instrument;

use super::page_guard::PageGuard;
use super::peer::{Peer, RateLimit};
use super::proxy;
use crate::failure::Failure;
use crate::gateway::Gateway;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const ID_BYTES_MAX: usize = 64;
const LOGGED_PATH_CHARS_MAX: usize = 200;

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub address: IpAddr,
    /// It speaks in the clear to a gateway that has TLS.
    pub is_exposed: bool,
}

pub(super) struct Front {
    pub gateway: Arc<Gateway>,
    router: Router,
    rate: RateLimit,
    /// Only on a gateway that takes play money.
    page_guard: Option<PageGuard>,
}

impl Front {
    pub fn new(gateway: &Arc<Gateway>, router: Router) -> Self {
        let page_guard = gateway.base.till.cashier.is_sandbox().then(|| PageGuard::new(&gateway.base.config));
        Self { gateway: gateway.clone(), router, rate: RateLimit::new(), page_guard }
    }

    pub async fn answer(&self, request: Request<Incoming>, caller: Caller) -> Response {
        let config = &self.gateway.base.config;
        let peer = Peer::of(caller.address, request.headers(), &config.trusted_proxies);
        if config.access_log {
            Box::pin(self.logged(request, caller, peer)).await
        } else {
            self.route(request, caller, peer).await
        }
    }

    /// A query, a header or a body may hold a secret, so none is logged.
    async fn logged(&self, request: Request<Incoming>, caller: Caller, peer: Peer) -> Response {
        let is_plain =
            |id: &&str| id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte));
        let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
        let given = given.filter(|id| (1..=ID_BYTES_MAX).contains(&id.len())).filter(is_plain);
        let id = given.map_or_else(|| hex::encode(rand::random::<[u8; 8]>()), str::to_owned);
        let (method, began) = (request.method().clone(), Instant::now());
        let path: String = request.uri().path().chars().take(LOGGED_PATH_CHARS_MAX).collect();
        // Replicas must get the same headers, so only a verbose reply, which differs anyway, names its id.
        let names_id = request.headers().contains_key("x-verbose");

        let span = tracing::info_span!("request", id);
        let mut response = self.route(request, caller, peer).instrument(span.clone()).await;
        let (status, millis) = (response.status().as_u16(), began.elapsed().as_millis() as u64);
        tracing::info!(parent: &span, %method, path, status, millis, peer = %peer.0, "answered");
        if let Some(id) = HeaderValue::try_from(id).ok().filter(|_| names_id) {
            response.headers_mut().insert(REQUEST_ID, id);
        }
        response
    }

    async fn route(&self, mut request: Request<Incoming>, caller: Caller, peer: Peer) -> Response {
        let (gateway, path, began) = (&self.gateway, request.uri().path(), Instant::now());
        let is_proxy = request.method() == Method::POST && path == "/proxy";
        let is_timed = is_proxy || path.starts_with(proxy::TARGETS);
        let needs_cors = !is_proxy || request.headers().contains_key(ORIGIN);
        let mut response = if !self.rate.admits(peer, gateway.base.limits().requests_per_second, began) {
            Failure::RateLimited.into_response()
        } else if caller.is_exposed && !may_be_exposed(path) {
            Failure::Invalid("this gateway speaks https".into()).into_response()
        } else if self.page_guard.as_ref().is_some_and(|guard| guard.refuses(&request)) {
            Failure::ForeignPage.into_response()
        } else if is_proxy {
            proxy::answer(gateway, request).await
        } else if request.method() == Method::OPTIONS {
            cors::preflight(request.headers())
        } else if is_timed {
            Box::pin(proxy::answer(gateway, request)).await
        } else {
            request.extensions_mut().insert(peer);
            let Ok(response) = Box::pin(self.router.clone().call(request)).await;
            response
        };
        if is_timed {
            gateway.counters.note_answer(response.status(), began.elapsed());
        }
        if needs_cors {
            cors::allow(response.headers_mut());
        }
        response
    }
}

/// A node is benchmarked before it has a name, and its own calls are signed or encrypted by its key.
fn may_be_exposed(path: &str) -> bool {
    matches!(path, "/" | "/health") || path.starts_with("/node/")
}
