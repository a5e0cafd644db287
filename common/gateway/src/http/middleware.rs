//! What every request passes on its way to a route: the rate limit, CORS, the counters and the access log.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;
use tollmesh_core::boxed::boxed;

use axum::Router;
use axum::response::{IntoResponse, Response};
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, HOST, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use hyper::body::Incoming;
use ipnet::IpNet;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::shares::{Eviction, LimitReached};
use tollmesh_program::{Peer, cors};
use tower_service::Service;
use tracing::Instrument;

use super::body::{Awaited, Uploader};
use super::forward::{self, Channel, ForwardProxy};
use super::mount::{OwnHost, TARGETS};
use super::page_guard::PageGuard;
use super::proxy::{self, ProxyService};
use super::rate_limit::RateLimit;
use super::target;
use crate::config::Config;
use crate::error::ApiError;
use crate::limit_monitor::LimitMonitor;
use crate::pages::paywall::BrowserCall;
use crate::public_url::{FORWARDED_HOST, FORWARDED_PROTO};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const ID_BYTES_MAX: usize = 64;
const LOGGED_PATH_CHARS_MAX: usize = 200;

#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub address: IpAddr,
    /// Whether it connected without TLS to a gateway that has TLS.
    pub is_plaintext: bool,
    /// Its connection, or its stream in HTTP/2.
    pub connection: Option<&'a Arc<Eviction>>,
}

pub(crate) struct Middleware {
    proxy: Arc<ProxyService>,
    router: Router,
    rate: RateLimit,
    /// Present if `proxy.forward` is set.
    forward: Option<Arc<ForwardProxy>>,
    has_tls: bool,
    monitor: Arc<LimitMonitor>,
    limits: Reloadable<Limits>,
    trusted_proxies: Vec<IpNet>,
    has_access_log: bool,
    has_open_proxy: bool,
    /// Only on a gateway that takes play money.
    page_guard: Option<PageGuard>,
}

impl Middleware {
    pub fn new(
        config: &Config,
        limits: Reloadable<Limits>,
        proxy: Arc<ProxyService>,
        forward: Option<Arc<ForwardProxy>>,
        router: Router,
        monitor: Arc<LimitMonitor>,
    ) -> Self {
        Self {
            page_guard: proxy.checkout.payments.is_sandbox().then(|| PageGuard::new(config)),
            proxy,
            router,
            rate: RateLimit::default(),
            forward,
            has_tls: config.tls.is_some(),
            monitor,
            limits,
            trusted_proxies: config.trusted_proxies.clone(),
            has_access_log: config.access_log,
            has_open_proxy: config.proxy.enabled,
        }
    }

    pub(super) async fn answer(&self, mut request: Request<Incoming>, caller: Caller<'_>) -> Response {
        // Nearly every request has only a path.
        if request.uri().authority().is_some() || request.method() == Method::CONNECT {
            let (channel, own_url) = (self.channel_of(caller), self.proxy.checkout.public_url.as_str());
            if forward::is_for_a_proxy(&request, channel, self.forward.is_some(), own_url) {
                return Box::pin(self.forwarded(request, caller, channel)).await;
            }
        }
        if !self.trusted_proxies.is_empty() {
            self.vet_forwarding(request.headers_mut(), caller);
        }
        let peer = Peer::of(caller.address, request.headers(), &self.trusted_proxies);
        if self.has_access_log {
            Box::pin(self.logged(request, caller, peer)).await
        } else {
            self.route(request, caller, peer).await
        }
    }

    fn is_trusted_proxy(&self, caller: Caller<'_>) -> bool {
        self.trusted_proxies.iter().any(|range| range.contains(&caller.address))
    }

    fn channel_of(&self, caller: Caller<'_>) -> Channel {
        Channel {
            is_tls: self.has_tls && !caller.is_plaintext,
            is_loopback: caller.address.is_loopback(),
            is_trusted_proxy: self.is_trusted_proxy(caller),
        }
    }

    /// Its path and its headers are another server's, so they are neither logged nor added to.
    async fn forwarded(&self, request: Request<Incoming>, caller: Caller<'_>, channel: Channel) -> Response {
        let peer = Peer::of(caller.address, request.headers(), &self.trusted_proxies);
        let (method, began) = (request.method().clone(), Instant::now());
        let host: String =
            request.uri().host().unwrap_or_default().chars().take(LOGGED_PATH_CHARS_MAX).collect();
        let response = match self.rate.admits(peer, self.limits.get().requests_per_second) {
            true => forward::answer(self.forward.as_ref(), request, channel).await,
            false => ApiError::RateLimited.into_response(),
        };
        if let Some(limit) = response.extensions().get::<LimitReached>() {
            self.monitor.note_reached(limit.key);
        }
        if self.has_access_log {
            let (status, millis) = (response.status().as_u16(), began.elapsed().as_millis() as u64);
            tracing::info!(%method, host, status, millis, peer = %peer.0, "forwarded");
        }
        response
    }

    /// Leaves `X-Forwarded-Host` and `-Proto` only on what a trusted proxy sent, which may name the host in `Host`.
    fn vet_forwarding(&self, headers: &mut HeaderMap, caller: Caller<'_>) {
        if !self.is_trusted_proxy(caller) {
            headers.remove(FORWARDED_HOST);
            headers.remove(FORWARDED_PROTO);
        } else if let Some(host) = headers.get(HOST).cloned() {
            headers.entry(FORWARDED_HOST).or_insert(host);
        }
    }

    fn own_host(&self, headers: &HeaderMap) -> Option<OwnHost> {
        let public_url = &self.proxy.checkout.public_url;
        self.proxy.catalog.with(|catalog| {
            catalog.0.iter().find(|target| !target.hosts.is_empty())?;
            let target = catalog.by_host(public_url.called_host(headers)?.host())?.clone();
            Some(OwnHost { target, origin: public_url.called_origin(headers)? })
        })
    }

    /// A query, a header or a body may hold a secret, so none is logged.
    async fn logged(&self, request: Request<Incoming>, caller: Caller<'_>, peer: Peer) -> Response {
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

    async fn route(&self, mut request: Request<Incoming>, caller: Caller<'_>, peer: Peer) -> Response {
        let (path, began) = (request.uri().path(), Instant::now());
        let own_host = self.own_host(request.headers());
        let is_target = own_host.is_some() || path.starts_with(TARGETS);
        let is_proxy =
            self.has_open_proxy && !is_target && request.method() == Method::POST && path == "/proxy";
        let is_timed = is_proxy || is_target;
        // Any other OPTIONS may be a route of the target's.
        let is_preflight = request.method() == Method::OPTIONS
            && (!is_target || request.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD));
        let needs_cors = !is_proxy || request.headers().contains_key(ORIGIN);
        let uploader =
            Uploader { caller: peer.caller(), connection: caller.connection.map(|connection| &**connection) };
        let is_plaintext_refused = caller.is_plaintext && (is_target || !may_be_plaintext(path));
        let browser_call =
            if is_proxy { None } else { BrowserCall::of(&mut request, self.page_guard.is_some()) };
        let mut response = if !self.rate.admits(peer, self.limits.get().requests_per_second) {
            ApiError::RateLimited.into_response()
        } else if is_plaintext_refused {
            ApiError::Invalid("this gateway speaks https".into()).into_response()
        } else if self
            .page_guard
            .as_ref()
            .is_some_and(|guard| !is_preflight && guard.refuses(&request, own_host.as_ref()))
        {
            ApiError::ForeignPage.into_response()
        } else if is_proxy {
            proxy::answer(&self.proxy, request, uploader).await
        } else if is_preflight {
            cors::preflight(request.headers())
        } else if is_target {
            boxed(|| target::answer(&self.proxy, request, own_host, peer, uploader)).await
        } else {
            request.extensions_mut().insert(peer);
            let request = request.map(|body| Awaited { body, connection: caller.connection.cloned() });
            let Ok(response) = Box::pin(self.router.clone().call(request)).await;
            response
        };
        if let Some(limit) = response.extensions().get::<LimitReached>() {
            self.monitor.note_reached(limit.key);
        }
        if is_timed {
            self.proxy.counters.note_answer(response.status(), began.elapsed());
        }
        if let Some(call) = browser_call {
            response = call.answer(response, &self.proxy.checkout.payments);
        }
        if needs_cors {
            cors::allow(response.headers_mut());
        }
        response
    }
}

/// A node is benchmarked before it has a name, and its own calls are signed or encrypted by its key.
fn may_be_plaintext(path: &str) -> bool {
    matches!(path, "/" | "/health" | "/ready" | "/nodes") || path.starts_with("/node/")
}
