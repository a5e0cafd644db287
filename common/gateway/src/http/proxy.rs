//! `POST /proxy`, and `/t/<name>/…`.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH};
use http::request::Parts;
use http::{HeaderValue, Request, StatusCode, Version};
use hyper::body::Incoming;
use tokio::sync::Semaphore;
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::{Meta, Outcome, Reply};
use tollmesh_core::request::{LookupOptions, ProxyRequest, ReplyFormat, TargetCall};
use tollmesh_core::run::RunId;
use tollmesh_core::targets::{Catalog, RouteMatch};
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{CacheMiss, Credential, EngineError, MemoryPermit, ReplyBody, Served};
use tollmesh_settlement::Charge;

use super::body::BodyReader;
use super::checkout::{Checkout, payment_header, with_cost};
use super::described::PROXY;
use super::raw;
use crate::counters::Counters;
use crate::discovery::targets;
use crate::error::ApiError;
use crate::respond::with_body;

pub(super) const TARGETS: &str = "/t/";
/// A larger body is parsed, or selected from, on another thread, so that it stalls no other caller.
const SMALL_BODY_BYTES: usize = 256 * 1024;
const PRIVATE: HeaderValue = HeaderValue::from_static("private");

pub(crate) struct ProxyService {
    pub checkout: Arc<Checkout>,
    pub bodies: BodyReader,
    pub catalog: Reloadable<Catalog>,
    pub guard: Guard,
    pub counters: Arc<Counters>,
    /// The resource that a challenge for `/proxy` names, unless it depends on the caller's `Host`.
    pub resource: String,
}

pub(super) async fn answer(service: &Arc<ProxyService>, request: Request<Incoming>) -> Response {
    service.counters.requests.fetch_add(1, Relaxed);
    let (head, body) = request.into_parts();
    let limits = service.bodies.limits.get();
    let (body, memory) = match service.bodies.read(body, limits.request_size).await {
        Ok(read) => read,
        Err(failure) => return failure.into_response(),
    };
    let arrived = service.checkout.engine.now();
    let parsed = if body.len() <= SMALL_BODY_BYTES {
        parse(service, &head, &body, limits.json_depth)
    } else {
        let (service, head) = (service.clone(), head.clone());
        let parsing = tokio::task::spawn_blocking(move || parse(&service, &head, &body, limits.json_depth));
        let Ok(parsed) = parsing.await else { return ApiError::from(EngineError::Internal).into_response() };
        parsed
    };
    let mut miss = CacheMiss::default();
    if let Ok(request @ ProxyRequest { options, max_usd, .. }) = &parsed
        && payment_header(&head.headers).is_none()
    {
        match tollmesh_engine::peek(&service.checkout.engine, request, arrived) {
            Ok(reply) if !is_slow_to_render(&reply, options) => {
                let response = render(service, Served::from_store(reply), options, arrived).into_response();
                return with_cost(response, max_usd.and(Some(Usd::ZERO)));
            }
            Ok(_) => {}
            Err(missed) => miss = missed,
        }
    }
    Box::pin(sell(service, &head, parsed, (arrived, miss), memory)).await
}

fn parse(
    service: &ProxyService,
    head: &Parts,
    body: &Bytes,
    depth: usize,
) -> Result<ProxyRequest, RequestError> {
    let headers = &head.headers;
    let mut request = service.catalog.with(|catalog| match head.uri.path().strip_prefix(TARGETS) {
        None => ProxyRequest::parse(headers, body, depth, service.guard, catalog),
        Some(rest) => {
            let (name, path) =
                rest.split_once('/').map_or((rest, ""), |(name, _)| (name, &rest[name.len()..]));
            let (method, query, body) = (head.method.clone(), head.uri.query(), body.clone());
            ProxyRequest::for_target(catalog, TargetCall { name, method, path, query, headers, body }, depth)
        }
    });
    // HTTP/1.0 has no chunks, so a broken stream would look like a whole one.
    if head.version == Version::HTTP_10
        && let Ok(ProxyRequest {
            options: LookupOptions { format: format @ ReplyFormat::Stream, .. }, ..
        }) = &mut request
    {
        *format = ReplyFormat::Raw;
    }
    request
}

async fn sell(
    service: &Arc<ProxyService>,
    head: &Parts,
    parsed: Result<ProxyRequest, RequestError>,
    (arrived, miss): (Timestamp, CacheMiss),
    memory: MemoryPermit,
) -> Response {
    let headers = &head.headers;
    let route_match = parsed.as_ref().ok().and_then(|request| request.job.route_match.clone());
    let route_match = route_match.as_deref();
    let resource = match service.checkout.public_url.for_request(headers) {
        Cow::Borrowed(_) if route_match.is_none() => Cow::from(&service.resource),
        url if route_match.is_none() => Cow::from(url.into_owned() + "/proxy"),
        // A payment repeats its resource, and a query may hold a caller's secret.
        url => Cow::from(format!("{url}{}", head.uri.path())),
    };
    let summary = route_match.map(|route_match| targets::summary(&route_match.target, route_match.route()));
    let mut charge = PROXY.charge(Price::Request, &resource);
    if let Some((route_match, summary)) = route_match.zip(summary.as_deref()) {
        // A directory would list `/proxy` itself at this route's price.
        let extensions = head.uri.path().starts_with(TARGETS).then(|| targets::extensions(route_match));
        charge = Charge { price: Price::Usd(route_match.price), description: summary, extensions, ..charge };
    }
    let is_free = route_match.is_some_and(RouteMatch::is_free);
    let (sale, buyer) =
        service.checkout.open(&charge, headers, parsed.as_ref().ok().and_then(|request| request.max_usd));
    let key = parsed.as_ref().ok().map(|request| request.options.key);
    let result = match parsed {
        Err(RequestError::Empty) if matches!(buyer.credential(), Credential::None) => {
            Err(ApiError::from(EngineError::Unpaid(None)))
        }
        Err(error) => Err(error.into()),
        Ok(request) => {
            let options = request.options.clone();
            let served = if is_free {
                Box::pin(tollmesh_engine::serve_free(&service.checkout.engine, request, memory)).await
            } else {
                tollmesh_engine::serve_paid(&service.checkout.engine, request, buyer, (arrived, miss), memory)
                    .await
            };
            match served {
                Ok(served) => render_in_turn(service, served, options, arrived).await,
                Err(error) => Err(error.into()),
            }
        }
    };
    sale.close(result, |run| key.is_some_and(|key| run.is_for(key))).await
}

fn is_slow_to_render(reply: &Reply, options: &LookupOptions) -> bool {
    options.selection.is_some() && reply.plain().len() > SMALL_BODY_BYTES
}

async fn render_in_turn(
    service: &Arc<ProxyService>,
    served: Served,
    options: LookupOptions,
    arrived: Timestamp,
) -> Result<Response, ApiError> {
    /// A hit is free, so its callers wait here, where one who leaves costs nothing more.
    static SCANS: Semaphore = Semaphore::const_new(2);
    if !matches!(&served.body, ReplyBody::Whole(reply) if is_slow_to_render(reply, &options)) {
        return render(service, served, &options, arrived);
    }
    let (service, turn) = (service.clone(), SCANS.acquire().await);
    let rendering =
        tokio::task::spawn_blocking(move || (render(&service, served, &options, arrived), turn).0);
    rendering.await.unwrap_or(Err(EngineError::Internal.into()))
}

fn render(
    service: &ProxyService,
    Served { body, cached }: Served,
    options: &LookupOptions,
    arrived: Timestamp,
) -> Result<Response, ApiError> {
    let counter = if cached { &service.counters.hits } else { &service.counters.misses };
    counter.fetch_add(1, Relaxed);
    let reply = match body {
        ReplyBody::Whole(reply) => reply,
        ReplyBody::Live(follower) => return Ok(raw::live(follower)),
    };
    // A free route has no run.
    let run = Some(reply.recorded.run).filter(|run| *run != RunId::default());
    let failed = |error: ApiError| {
        Err(run.into_iter().fold(error, |error, run| ApiError::InRun(run, Box::new(error))))
    };
    let mut response = match (&reply.recorded.outcome, options.format) {
        (Outcome::TooLarge, _) => return failed(EngineError::ReplyTooLarge.into()),
        (Outcome::Unknown, _) if options.safe => {
            return failed(
                EngineError::UpstreamFailed(
                    "it broke off or took too long, and its price is credited".into(),
                )
                .into(),
            );
        }
        (Outcome::Unknown, _) => return failed(ApiError::OutcomeUnknown),
        (Outcome::Answered { .. }, ReplyFormat::Plain) if options.selection.is_none() => {
            with_body(StatusCode::OK, reply.plain().clone())
        }
        (Outcome::Answered { answer, .. }, ReplyFormat::Stream | ReplyFormat::Raw) => {
            return Ok(raw::whole(answer, options.format));
        }
        (Outcome::Answered { .. }, format @ (ReplyFormat::Plain | ReplyFormat::Verbose)) => {
            let now = service.checkout.engine.now();
            let meta = Meta { cached, key: options.key, took: now.since(arrived), now };
            let pieces = reply
                .written(options.selection.as_deref(), (format == ReplyFormat::Verbose).then_some(&meta));
            let length: usize = pieces.iter().map(Bytes::len).sum();
            let body =
                Body::from_stream(futures_util::stream::iter(pieces.into_iter().map(Ok::<_, Infallible>)));
            let mut response = with_body(StatusCode::OK, body);
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
            response
        }
    };
    response.headers_mut().insert(CACHE_CONTROL, PRIVATE);
    Ok(response)
}
