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
use tollmesh_core::money::Usd;
use tollmesh_core::reply::{Meta, Outcome, Reply};
use tollmesh_core::request::{Form, ProxyRequest, RequestError, TargetCall, Wanted};
use tollmesh_core::targets::Booking;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::{Charge, Price};

use super::described::PROXY;
use super::paying::{Sale, payment_header, with_cost};
use super::raw;
use super::respond::with_body;
use crate::budget::Room;
use crate::discovery::targets;
use crate::engine::{self, CacheMiss, Credential, ReplyBody, Served};
use crate::failure::Failure;
use crate::gateway::{Base, Gateway};

pub(super) const TARGETS: &str = "/t/";
/// A larger body is parsed, or selected from, on another thread, so that it stalls no other caller.
const SMALL_BODY_BYTES: usize = 256 * 1024;
const PRIVATE: HeaderValue = HeaderValue::from_static("private");

pub(super) async fn answer(gateway: &Arc<Gateway>, request: Request<Incoming>) -> Response {
    gateway.counters.requests.fetch_add(1, Relaxed);
    let (head, body) = request.into_parts();
    let mut room = gateway.base.budget.room();
    let body = match gateway.read_body(body, gateway.base.limits().request_size, &mut room).await {
        Ok(body) => body,
        Err(failure) => return failure.into_response(),
    };
    let arrived = gateway.engine.now();
    let parsed = if body.len() <= SMALL_BODY_BYTES {
        parse(gateway, &head, &body)
    } else {
        let (gateway, head) = (gateway.clone(), head.clone());
        let parsing = tokio::task::spawn_blocking(move || parse(&gateway, &head, &body));
        let Ok(parsed) = parsing.await else { return Failure::Internal.into_response() };
        parsed
    };
    let mut miss = CacheMiss::default();
    if let Ok(request @ ProxyRequest { wanted, max_usd, .. }) = &parsed
        && payment_header(&head.headers).is_none()
    {
        match engine::peek(&gateway.engine, request, arrived) {
            Ok(reply) if !is_slow_to_render(&reply, wanted) => {
                let response = render(gateway, Served::from_store(reply), wanted, arrived).into_response();
                return with_cost(response, max_usd.and(Some(Usd::ZERO)));
            }
            Ok(_) => {}
            Err(missed) => miss = missed,
        }
    }
    Box::pin(sell(gateway, &head, parsed, (arrived, miss), room)).await
}

fn parse(gateway: &Gateway, head: &Parts, body: &Bytes) -> Result<ProxyRequest, RequestError> {
    let Base { catalog, upstream, .. } = &gateway.base;
    let (headers, depth) = (&head.headers, gateway.base.limits().json_depth);
    let mut request = catalog.with(|catalog| match head.uri.path().strip_prefix(TARGETS) {
        None => ProxyRequest::parse(headers, body, depth, upstream.dialer.guard, catalog),
        Some(rest) => {
            let (name, path) =
                rest.split_once('/').map_or((rest, ""), |(name, _)| (name, &rest[name.len()..]));
            let (method, query, body) = (head.method.clone(), head.uri.query(), body.clone());
            ProxyRequest::for_target(catalog, TargetCall { name, method, path, query, headers, body }, depth)
        }
    });
    // HTTP/1.0 has no chunks, so a broken stream would look like a whole one.
    if head.version == Version::HTTP_10
        && let Ok(ProxyRequest { wanted: Wanted { form: form @ Form::Stream, .. }, .. }) = &mut request
    {
        *form = Form::Raw;
    }
    request
}

async fn sell(
    gateway: &Arc<Gateway>,
    head: &Parts,
    parsed: Result<ProxyRequest, RequestError>,
    (arrived, miss): (Timestamp, CacheMiss),
    room: Room,
) -> Response {
    let headers = &head.headers;
    let booking = parsed.as_ref().ok().and_then(|request| request.job.booking.clone());
    let booking = booking.as_deref();
    let resource = match gateway.url_for(headers) {
        Cow::Borrowed(_) if booking.is_none() => Cow::from(&gateway.proxy_url),
        url if booking.is_none() => Cow::from(url.into_owned() + "/proxy"),
        // A payment repeats its resource, and a query may hold a caller's secret.
        url => Cow::from(format!("{url}{}", head.uri.path())),
    };
    let summary = booking.map(|booking| targets::summary(&booking.listing, booking.route()));
    let mut charge = PROXY.charge(Price::Request, &resource);
    if let Some((booking, summary)) = booking.zip(summary.as_deref()) {
        // A directory would list `/proxy` itself at this route's price.
        let extensions = head.uri.path().starts_with(TARGETS).then(|| targets::extensions(booking));
        charge = Charge { price: Price::Usd(booking.price), description: summary, extensions, ..charge };
    }
    let is_free = booking.is_some_and(Booking::is_free);
    let (sale, buyer) =
        Sale::open(gateway, &charge, headers, parsed.as_ref().ok().and_then(|request| request.max_usd));
    let key = parsed.as_ref().ok().map(|request| request.wanted.key);
    let result = match parsed {
        Err(RequestError::Empty) if matches!(buyer.credential(), Credential::None) => {
            Err(Failure::Unpaid(None))
        }
        Err(error) => Err(error.into()),
        Ok(request) => {
            let wanted = request.wanted.clone();
            let served = if is_free {
                Box::pin(engine::serve_free(&gateway.engine, request, room)).await
            } else {
                engine::serve_paid(&gateway.engine, request, buyer, (arrived, miss), room).await
            };
            match served {
                Ok(served) => render_in_turn(gateway, served, wanted, arrived).await,
                Err(failure) => Err(failure),
            }
        }
    };
    sale.close(result, |run| key.is_some_and(|key| run.is_for(key))).await
}

fn is_slow_to_render(reply: &Reply, wanted: &Wanted) -> bool {
    wanted.selection.is_some() && reply.plain().len() > SMALL_BODY_BYTES
}

async fn render_in_turn(
    gateway: &Arc<Gateway>,
    served: Served,
    wanted: Wanted,
    arrived: Timestamp,
) -> Result<Response, Failure> {
    /// A hit is free, so its callers wait here, where one who leaves costs nothing more.
    static SCANS: Semaphore = Semaphore::const_new(2);
    if !matches!(&served.body, ReplyBody::Whole(reply) if is_slow_to_render(reply, &wanted)) {
        return render(gateway, served, &wanted, arrived);
    }
    let (gateway, turn) = (gateway.clone(), SCANS.acquire().await);
    let rendering = tokio::task::spawn_blocking(move || (render(&gateway, served, &wanted, arrived), turn).0);
    rendering.await.unwrap_or(Err(Failure::Internal))
}

fn render(
    gateway: &Gateway,
    Served { body, cached }: Served,
    wanted: &Wanted,
    arrived: Timestamp,
) -> Result<Response, Failure> {
    let counter = if cached { &gateway.counters.hits } else { &gateway.counters.misses };
    counter.fetch_add(1, Relaxed);
    let reply = match body {
        ReplyBody::Whole(reply) => reply,
        ReplyBody::Live(follower) => return Ok(raw::live(follower)),
    };
    let mut response = match (&reply.recorded.outcome, wanted.form) {
        (Outcome::TooLarge, _) => return Err(Failure::ReplyTooLarge),
        (Outcome::Unknown, _) if wanted.safe => {
            return Err(Failure::UpstreamFailed(
                "it broke off or took too long, and its price is credited".into(),
            ));
        }
        (Outcome::Unknown, _) => return Err(Failure::OutcomeUnknown),
        (Outcome::Answered { .. }, Form::Plain) if wanted.selection.is_none() => {
            with_body(StatusCode::OK, reply.plain().clone())
        }
        (Outcome::Answered { answer, .. }, Form::Stream | Form::Raw) => {
            return Ok(raw::whole(answer, wanted.form));
        }
        (Outcome::Answered { .. }, form @ (Form::Plain | Form::Verbose)) => {
            let now = gateway.engine.now();
            let meta = Meta { cached, key: wanted.key, took: now.since(arrived), now };
            let pieces = reply.written(wanted.selection.as_deref(), (form == Form::Verbose).then_some(&meta));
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
