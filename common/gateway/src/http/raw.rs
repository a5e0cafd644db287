//! Answering with an upstream's own status, headers and bytes: whole, or as they come.
//!
//! Each function takes the `mount` at which a target was called, or `None` for `POST /proxy`.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::Response;
use futures_util::stream;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY};
use http::{HeaderName, HeaderValue, StatusCode};
use tollmesh_core::outbound::headers::{GATEWAY_ERROR, is_the_gateways};
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_core::request::ReplyFormat;
use tollmesh_engine::{Broken, Follower, Head};

use super::mount::Mount;
use crate::upstream::{Download, UPLOAD_FINGERPRINT, is_event_stream};

/// Without it, nginx holds a reply back until its buffer is full.
const ACCEL_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

/// A broken stream ends in an error, on which the connection is closed short of the reply's end.
pub(super) fn live(follower: Follower, mount: Option<&Mount>) -> Response {
    let head = follower.head.clone();
    let pieces = stream::try_unfold(follower, |mut follower| async move {
        follower.next().await.map(|piece| piece.map(|piece| (piece, follower)))
    });
    respond(head.status, &head.headers, head.length, Body::from_stream(pieces), mount)
}

/// The same, for a reply that only this caller gets.
pub(super) fn relayed(download: Download, mount: &Mount) -> Response {
    let (mut head, pieces) = download.into_parts();
    mount.redact(&mut head.headers);
    respond(head.status, &head.headers, head.length, Body::from_stream(pieces), Some(mount))
}

/// Over HTTP/1.0, a reply of unknown length that broke would look whole. Events are worth that risk, since
/// they are of no use late.
pub(super) fn can_stream(head: &Head, mount: &Mount) -> bool {
    mount.has_chunks || head.length.is_some() || is_event_stream(&head.headers)
}

/// Waits for the end of a reply that cannot be streamed.
pub(super) async fn collected(mut follower: Follower, mount: &Mount) -> Result<Response, Broken> {
    let (head, mut counting, mut length) = (follower.head.clone(), follower.clone(), 0);
    while let Some(piece) = counting.next().await? {
        length += piece.len() as u64;
    }
    follower.head = Head { status: head.status, headers: head.headers.clone(), length: Some(length) }.into();
    Ok(live(follower, Some(mount)))
}

/// Framed as it was while it was live, so that early and late callers get the same headers. `large_body` takes the
/// place of the answer's own.
pub(super) fn whole(
    answer: &Answer,
    large_body: Option<Body>,
    format: ReplyFormat,
    mount: Option<&Mount>,
) -> Response {
    let Answer { status, headers, body, .. } = answer;
    let stated = headers.get("content-length");
    let was_chunked = (200..300).contains(status) && *status != 204 && stated.is_none();
    if format == ReplyFormat::Stream && was_chunked && mount.is_none_or(|mount| mount.has_chunks) {
        let piece = stream::iter([Ok::<_, Infallible>(body.clone())]);
        return respond(
            *status,
            headers,
            None,
            large_body.unwrap_or_else(|| Body::from_stream(piece)),
            mount,
        );
    }
    let length = match mount {
        Some(Mount { is_head: true, .. }) => {
            stated.and_then(|length| str::from_utf8(length).ok()?.parse().ok())
        }
        _ => Some(body.len() as u64).filter(|length| *length > 0),
    };
    respond(*status, headers, length, large_body.unwrap_or_else(|| body.clone().into()), mount)
}

/// Leaves out what a client would take for the gateway's word.
fn respond(
    status: u16,
    headers: &Headers,
    length: Option<u64>,
    body: Body,
    mount: Option<&Mount>,
) -> Response {
    let mut response = Response::new(body);
    let status = StatusCode::from_u16(status).ok().filter(|status| !status.is_informational());
    *response.status_mut() = status.unwrap_or(StatusCode::BAD_GATEWAY);
    let sent = response.headers_mut();
    let is_our_origin = !mount.is_some_and(|mount| mount.is_own_host);
    let unshared = mount.filter(|mount| mount.is_unshared);
    for (name, value) in headers.iter() {
        let is_dropped = match name {
            "alt-svc" | "content-length" | "x-tollmesh-cost-usd" | GATEWAY_ERROR | UPLOAD_FINGERPRINT => true,
            "strict-transport-security" | "clear-site-data" | "service-worker-allowed" => is_our_origin,
            _ => is_the_gateways(name),
        };
        let value = mount.map_or_else(|| value.try_into().ok(), |mount| mount.rewritten(name, value));
        if let (false, Ok(name), Some(value)) = (is_dropped, HeaderName::try_from(name), value) {
            sent.append(name, value);
        }
    }
    sent.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
    if length.is_none() && (is_event_stream(headers) || unshared.is_some_and(|mount| !mount.has_chunks)) {
        sent.insert(ACCEL_BUFFERING, HeaderValue::from_static("no"));
    }
    // An upstream's page must not run as ours. A browser enforces both policies if there are two.
    if is_our_origin {
        if unshared.is_none() {
            sent.remove(CONTENT_SECURITY_POLICY);
        }
        sent.append(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
    if !unshared.is_some_and(|mount| mount.is_free) {
        sent.insert(CACHE_CONTROL, cache_control(headers, unshared.is_some()));
    }
    response
}

/// No shared cache may keep a reply, and no cache at all one that its upstream would not have kept. A reply that
/// comes straight from its upstream also keeps its lifetime, which a stored one may have used up.
fn cache_control(headers: &Headers, is_unshared: bool) -> HeaderValue {
    let lists = headers.iter().filter(|(name, _)| *name == "cache-control");
    let said =
        lists.map(|(_, list)| String::from_utf8_lossy(list).to_lowercase()).collect::<Vec<_>>().join(",");
    let is_for_shared_caches =
        |word: &str| ["public", "private", "s-maxage"].iter().any(|it| word.starts_with(it));
    let kept: Vec<&str> = if is_unshared && !said.contains('"') {
        said.split(',')
            .map(str::trim)
            .filter(|word| !word.is_empty() && !is_for_shared_caches(word))
            .collect()
    } else {
        ["no-store", "no-cache", "no-transform"].into_iter().filter(|word| said.contains(word)).collect()
    };
    let value = kept.into_iter().fold("private".to_owned(), |value, word| format!("{value}, {word}"));
    value.try_into().unwrap_or(HeaderValue::from_static("private, no-store"))
}
