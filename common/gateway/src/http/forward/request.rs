//! A request in absolute form, such as `GET http://example.com/ HTTP/1.1`.
//!
//! It has an upstream connection of its own, so that no other caller's request follows it there, and it is never sent
//! twice. Both bodies pass as they come, and a redirect is the caller's to follow.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Request, Version};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_core::route_scope::FORWARD_ROUTE;
use tollmesh_engine::EngineError;
use tollmesh_store::journal::BalanceKey;

use super::detect::Channel;
use super::headers;
use super::service::{ForwardProxy, Terms};
use super::traffic::{Metered, Traffic};
use crate::error::ApiError;
use crate::upstream::{Alpn, EarlyReply, describe};

/// Bounds the head of a reply, and each of the upstream connection's two buffers.
const BUFFER_BYTES: usize = 64 * 1024;
const HEADERS_MAX: usize = 1000;

pub(super) async fn forward(
    proxy: &ForwardProxy,
    (key, secret): (Arc<BalanceKey>, &str),
    request: Request<Incoming>,
    channel: Channel,
) -> Result<Response, ApiError> {
    let (dialer, limits, is_safe) =
        (&proxy.upstream.dialer, proxy.upstream.limits.get(), request.method().is_safe());
    let (url, user_info) =
        UpstreamUrl::parse("the URL", &request.uri().to_string(), Schemes::Http, dialer.guard)?;
    let request = for_upstream(request, (&url, user_info), secret, channel)?;
    let terms = Terms {
        route: FORWARD_ROUTE,
        origin: &url.origin,
        // As much as the same price buys at `/proxy`.
        included: limits.request_size.saturating_add(limits.reply_size),
        first_slices: &[0],
        memory: 2 * BUFFER_BYTES as u64,
        silence_at_stop: Duration::MAX,
    };
    let supervisor = proxy.authorize(key, terms).await?;
    let (run, traffic) = (supervisor.slices.id(), supervisor.traffic.clone());
    let connecting = async {
        let stream = Metered(EarlyReply(dialer.connect(&url.origin, Alpn::Http1).await?), traffic.clone());
        let mut builder = http1::Builder::new();
        builder.title_case_headers(true).max_buf_size(BUFFER_BYTES).max_headers(HEADERS_MAX);
        builder.allow_obsolete_multiline_headers_in_responses(true);
        builder
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| EngineError::Unreachable(describe(&error)))
    };
    let (supervisor, (mut sender, connection)) = proxy.connect(supervisor, connecting).await?;
    let reply = sender.send_request(request);
    // With no sender left, the connection ends with this reply, or when its caller leaves.
    drop(sender);
    proxy.engine().tasks.spawn(supervisor.run(connection));

    let failure = match unless_silent(reply, &traffic, limits.upstream_timeout).await {
        Some(Ok(reply)) if !reply.status().is_informational() => return Ok(for_caller(reply)),
        _ if !is_safe => ApiError::OutcomeUnknown,
        Some(Ok(_)) => EngineError::UpstreamFailed("it switched protocols unasked".into()).into(),
        Some(Err(error)) => EngineError::UpstreamFailed(describe(&error)).into(),
        None => EngineError::UpstreamTimeout.into(),
    };
    Err(ApiError::InRun(run, Box::new(failure)))
}

fn for_upstream(
    request: Request<Incoming>,
    (url, user_info): (&UpstreamUrl, Option<HeaderValue>),
    secret: &str,
    channel: Channel,
) -> Result<Request<Incoming>, ApiError> {
    let (head, body) = request.into_parts();
    let host = url.origin.authority().try_into();
    let mut sent = HeaderMap::from_iter([(
        HOST,
        host.map_err(|_| ApiError::Invalid("the host cannot be sent".into()))?,
    )]);
    sent.extend(headers::for_upstream(&head.headers, secret, channel.is_trusted_proxy));
    if let Some(user_info) = user_info {
        sent.entry(AUTHORIZATION).or_insert(user_info);
    }
    match body.size_hint().exact() {
        Some(0) if !head.headers.contains_key(CONTENT_LENGTH) => {}
        Some(length) => drop(sent.insert(CONTENT_LENGTH, length.into())),
        None if body.is_end_stream() => {}
        // hyper would take a GET of unknown length for one that has no body.
        None => drop(sent.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"))),
    }
    let mut request = Request::new(body);
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
        (head.method, url.path.clone().into(), sent);
    Ok(request)
}

/// `None` once no byte has moved for `timeout`. So an upload may take as long as it needs.
async fn unless_silent<T>(work: impl Future<Output = T>, traffic: &Traffic, timeout: Duration) -> Option<T> {
    const LOOKS: u32 = 8;
    let (mut work, mut moved, mut silent_looks) = (pin!(work), 0, 0);
    while silent_looks < LOOKS {
        if let Ok(output) = tokio::time::timeout(timeout / LOOKS, work.as_mut()).await {
            return Some(output);
        }
        silent_looks =
            if std::mem::replace(&mut moved, traffic.moved()) == moved { silent_looks + 1 } else { 0 };
    }
    None
}

fn for_caller(reply: Response<Incoming>) -> Response {
    let (mut head, body) = reply.into_parts();
    (head.headers, head.version) = (headers::for_caller(&head.headers), Version::HTTP_11);
    // The server takes a body that states its size for one that is all there, so the length is only in the header.
    let body = if body.is_end_stream() { Body::empty() } else { Body::from_stream(body.into_data_stream()) };
    Response::from_parts(head, body)
}
