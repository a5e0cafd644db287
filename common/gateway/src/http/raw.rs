//! Answering with an upstream's own status, headers and bytes: whole, or as they come.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::Response;
use futures_util::stream;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY};
use http::{HeaderName, HeaderValue, StatusCode};
use tollmesh_core::outbound::headers::is_the_gateways;
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_core::request::ReplyFormat;
use tollmesh_engine::Follower;

/// A broken stream ends in an error, on which the connection is closed short of the reply's end.
pub(super) fn live(follower: Follower) -> Response {
    let head = follower.head.clone();
    let pieces = stream::try_unfold(follower, |mut follower| async move {
        follower.next().await.map(|piece| piece.map(|piece| (piece, follower)))
    });
    respond(head.status, &head.headers, head.length, Body::from_stream(pieces))
}

/// Framed as it was while it was live, so that early and late callers get the same headers.
pub(super) fn whole(answer: &Answer, format: ReplyFormat) -> Response {
    let Answer { status, headers, body, .. } = answer;
    let was_chunked =
        (200..300).contains(status) && *status != 204 && headers.get("content-length").is_none();
    if format == ReplyFormat::Stream && was_chunked {
        let piece = stream::iter([Ok::<_, Infallible>(body.clone())]);
        return respond(*status, headers, None, Body::from_stream(piece));
    }
    respond(*status, headers, Some(body.len() as u64).filter(|length| *length > 0), body.clone().into())
}

/// Leaves out what a client would take for the gateway's word.
fn respond(status: u16, headers: &Headers, length: Option<u64>, body: Body) -> Response {
    let mut response = Response::new(body);
    let status = StatusCode::from_u16(status).ok().filter(|status| !status.is_informational());
    *response.status_mut() = status.unwrap_or(StatusCode::BAD_GATEWAY);
    let sent = response.headers_mut();
    let binds_our_origin = |name| matches!(name, "alt-svc" | "strict-transport-security" | "clear-site-data");
    for (name, value) in headers.iter() {
        if !(is_the_gateways(name)
            || binds_our_origin(name)
            || matches!(name, "content-length" | "x-tollmesh-cost-usd"))
            && let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
        {
            sent.append(name, value);
        }
    }
    sent.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
    // An upstream's page must not run as ours.
    sent.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    sent.insert(CACHE_CONTROL, cache_control(headers));
    response
}

/// No shared cache may keep a reply, and no cache at all one that its upstream would not have kept.
fn cache_control(headers: &Headers) -> HeaderValue {
    let said = String::from_utf8_lossy(headers.get("cache-control").unwrap_or_default()).to_lowercase();
    let stricter = ["no-store", "no-cache", "no-transform"].into_iter().filter(|word| said.contains(word));
    let value = stricter.fold("private".to_owned(), |value, word| format!("{value}, {word}"));
    value.try_into().expect("plain words fit a header")
}
