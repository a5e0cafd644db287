//! `POST /proxy`.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY};
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use hyper::body::Incoming;
use tollmesh_core::reply::{Answer, Meta, Outcome};
use tollmesh_core::request::headers::is_the_gateways;
use tollmesh_core::request::{Form, ProxyRequest, RequestError, Wanted};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::{Charge, Price};

use super::paying::{Sale, payment_header};
use super::respond::with_body;
use crate::budget::Room;
use crate::engine::{Means, Served};
use crate::failure::Failure;
use crate::gateway::Gateway;

/// A larger body is parsed on another thread, so that it stalls no other caller.
const SMALL_BODY_BYTES: usize = 256 * 1024;
const PRIVATE: HeaderValue = HeaderValue::from_static("private");

#[derive(Default)]
pub(crate) struct Counters {
    pub requests: AtomicU64,
    /// Callers who were given a reply that they did not cause.
    pub hits: AtomicU64,
    /// Replies that were fetched.
    pub misses: AtomicU64,
}

pub(super) async fn answer(gateway: &Arc<Gateway>, request: Request<Incoming>) -> Response {
    gateway.counters.requests.fetch_add(1, Relaxed);
    let (head, body) = request.into_parts();
    let mut room = gateway.base.budget.room();
    let body = match gateway.read_body(body, gateway.base.config.limits.request_size, &mut room).await {
        Ok(body) => body,
        Err(failure) => return failure.into_response(),
    };
    let arrived = gateway.engine.now();
    let parsed = if body.len() <= SMALL_BODY_BYTES {
        parse(gateway, &head.headers, &body)
    } else {
        let (gateway, headers) = (gateway.clone(), head.headers.clone());
        let parsing = tokio::task::spawn_blocking(move || parse(&gateway, &headers, &body));
        let Ok(parsed) = parsing.await else { return Failure::Internal.into_response() };
        parsed
    };
    if let Ok(ProxyRequest { wanted, .. }) = &parsed
        && payment_header(&head.headers).is_none()
        && let Some(reply) = gateway.engine.peek(wanted, arrived)
    {
        return render(gateway, &Served { reply, cached: true }, wanted, arrived).into_response();
    }
    Box::pin(sell(gateway, &head.headers, parsed, arrived, room)).await
}

fn parse(gateway: &Gateway, headers: &HeaderMap, body: &Bytes) -> Result<ProxyRequest, RequestError> {
    ProxyRequest::parse(
        headers,
        body,
        gateway.base.config.limits.json_depth,
        gateway.base.upstream.dialer.guard,
    )
}

async fn sell(
    gateway: &Gateway,
    headers: &HeaderMap,
    parsed: Result<ProxyRequest, RequestError>,
    arrived: Timestamp,
    room: Room,
) -> Response {
    let resource = match gateway.url_for(headers) {
        Cow::Borrowed(_) => Cow::from(&gateway.proxy_url),
        Cow::Owned(url) => Cow::from(url + "/proxy"),
    };
    let description = "One HTTP request, executed once for all who send it";
    let charge = Charge { price: Price::Request, resource: &resource, description, without_icp: false };
    let (sale, means) = Sale::open(gateway, &charge, headers);
    let key = parsed.as_ref().ok().map(|request| request.wanted.key);
    let result = match parsed {
        Err(RequestError::Empty) if matches!(means, Means::Nothing) => Err(Failure::Unpaid(None)),
        Err(error) => Err(error.into()),
        Ok(request) => {
            let wanted = request.wanted.clone();
            let served = gateway.engine.proxy(request, means, arrived, room).await;
            served.and_then(|served| render(gateway, &served, &wanted, arrived))
        }
    };
    sale.close(result, |run| run.request().is_some_and(|order| Some(order.key) == key)).await
}

fn render(
    gateway: &Gateway,
    served: &Served,
    wanted: &Wanted,
    arrived: Timestamp,
) -> Result<Response, Failure> {
    let Served { reply, cached } = served;
    let counter = if *cached { &gateway.counters.hits } else { &gateway.counters.misses };
    counter.fetch_add(1, Relaxed);
    let mut response = match (&reply.recorded.outcome, wanted.form) {
        (Outcome::TooLarge, _) => return Err(Failure::ReplyTooLarge),
        (Outcome::Unknown, _) => return Err(Failure::OutcomeUnknown),
        (Outcome::Answered { .. }, Form::Plain) => with_body(StatusCode::OK, reply.plain().clone()),
        (Outcome::Answered { answer, .. }, Form::Raw) => raw(answer),
        (Outcome::Answered { .. }, Form::Verbose) => {
            let now = gateway.engine.now();
            let parts =
                reply.verbose(&Meta { cached: *cached, key: wanted.key, took: now.since(arrived), now });
            let length = parts[0].len() + parts[1].len();
            let body = Body::from_stream(futures_util::stream::iter(parts.map(Ok::<_, Infallible>)));
            let mut response = with_body(StatusCode::OK, body);
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
            response
        }
    };
    response.headers_mut().insert(CACHE_CONTROL, PRIVATE);
    Ok(response)
}

/// The upstream's own status, headers and bytes, less what a client would take for the gateway's word.
fn raw(answer: &Answer) -> Response {
    let mut response = Response::new(Body::from(answer.body.clone()));
    *response.status_mut() = StatusCode::from_u16(answer.status)
        .ok()
        .filter(|status| !status.is_informational())
        .unwrap_or(StatusCode::BAD_GATEWAY);
    let binds_our_origin = |name| matches!(name, "alt-svc" | "strict-transport-security" | "clear-site-data");
    for (name, value) in answer.headers.iter() {
        if !(is_the_gateways(name) || binds_our_origin(name) || name == "content-length")
            && let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
        {
            response.headers_mut().append(name, value);
        }
    }
    // An upstream's page must not run as ours.
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    response
}
