//! A call to a target, at `/t/<name>/…` or on one of its `hosts`: from its path to the request that is sold.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, EXPECT};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request};
use hyper::body::{Body, Incoming};
use tollmesh_core::outbound::headers::{balance_key, holds_balance_key};
use tollmesh_core::request::{ProxyRequest, TargetCall};
use tollmesh_core::targets::{MethodOverrideScanner, RouteMatch};
use tollmesh_program::{Peer, cors};

use super::body::{Uploader, refuse_upload};
use super::checkout::payment_header;
use super::model_errors;
use super::mount::{Mount, OwnHost, TARGETS};
use super::proxy::{self, Call, ProxyService};
use super::upgrade::{TargetUpgrade, is_websocket, without_key};
use crate::error::ApiError;
use crate::upstream::Upload;

/// Under `reuse = "none"`, a body of up to this stated length is read before it is paid for, so that a retry can
/// be compared with it. Any other is an [`Upload`].
const BUFFERED_BYTES_MAX: u64 = 1 << 20;

pub(super) async fn answer(
    service: &Arc<ProxyService>,
    request: Request<Incoming>,
    own_host: Option<OwnHost>,
    peer: Peer,
    uploader: Uploader<'_>,
) -> Response {
    service.counters.requests.fetch_add(1, Relaxed);
    let (head, body) = request.into_parts();
    let (name, path) = match &own_host {
        Some(own_host) => (&own_host.target.name[..], head.uri.path()),
        None => {
            let rest = head.uri.path().strip_prefix(TARGETS).unwrap_or_default();
            rest.split_at(rest.find('/').unwrap_or(rest.len()))
        }
    };
    let route_match = match service.catalog.with(|catalog| catalog.by_name(name, &head.method, path)) {
        Ok(route_match) => route_match,
        Err(_) if head.method == Method::OPTIONS => return cors::preflight(&head.headers),
        Err(unlisted) => {
            discard(service, &head.headers, body, 0, uploader).await;
            let api = service.catalog.with(|catalog| catalog.model_api_of(name));
            return model_errors::reshape(ApiError::from(unlisted).into_response(), api).await;
        }
    };
    let api = route_match.route().model_api();
    let response = answer_route(service, (head, body), route_match, own_host, peer, uploader).await;
    model_errors::reshape(response, api).await
}

async fn answer_route(
    service: &Arc<ProxyService>,
    (mut head, body): (Parts, Incoming),
    mut route_match: RouteMatch,
    own_host: Option<OwnHost>,
    peer: Peer,
    uploader: Uploader<'_>,
) -> Response {
    let public_url = &service.checkout.public_url;
    let mount = Mount::new(public_url, &head, &route_match, own_host);
    route_match.forwarding = mount.forwarding(public_url.is_callers_word(&head.headers), peer);
    if is_websocket(&head) {
        return Box::pin(upgrade(service, head, route_match, mount, peer)).await;
    }

    let limit = service.bodies.limits.get().request_size;
    let is_short = body.size_hint().upper().is_some_and(|length| length <= BUFFERED_BYTES_MAX.min(limit));
    // A request to a model is checked whole before it is paid for.
    let may_pass_unread = route_match.route().is_relayed() && route_match.route().model_api().is_none();
    let (body, memory, upload) = if may_pass_unread && !is_short && !body.is_end_stream() {
        let scanner = may_override_method(&route_match, &head).then(MethodOverrideScanner::default);
        (Bytes::new(), service.bodies.memory.permit(uploader.caller), Some(Upload::new(body, scanner)))
    } else {
        match proxy::read_body(service, &head, body, uploader).await {
            Ok((body, memory)) => (body, memory, None),
            Err(failure) => return refuse_upload(failure),
        }
    };
    let arrived = service.checkout.engine.now();
    let parsed = proxy::parse_off_thread(service, &head, body, memory, move |service, head, body| {
        // A client that falls back from a WebSocket to polling keeps the key in its URL.
        let keyless =
            head.uri.query().filter(|query| query.contains("tm_")).map(|query| without_key(Some(query)).0);
        let query = keyless.as_ref().map_or(head.uri.query(), Option::as_deref);
        let call = TargetCall { method: head.method.clone(), query, headers: &head.headers, body };
        ProxyRequest::for_target(route_match, call, service.bodies.limits.get().json_depth).map(Box::new)
    });
    let parsed = parsed.await;
    take_key_from_api_key(&mut head.headers);

    let call = Call {
        head: &head,
        mount: Some(&mount),
        upload: upload.clone(),
        arrived,
        caller: uploader.caller,
        connection: uploader.connection,
    };
    let response = proxy::serve(service, call, parsed).await;
    let Some(upload) = upload.filter(|_| response.extensions().get::<proxy::StillRelayed>().is_none()) else {
        return response;
    };
    if let Some(rest) = upload.take_back() {
        discard(service, &head.headers, rest, upload.bytes_sent(), uploader).await;
    }
    response
}

async fn upgrade(
    service: &ProxyService,
    mut head: Parts,
    route_match: RouteMatch,
    mount: Mount,
    peer: Peer,
) -> Response {
    let (query, key_in_url) = without_key(head.uri.query());
    let call = TargetCall {
        method: Method::GET,
        query: query.as_deref(),
        headers: &head.headers,
        body: Bytes::new(),
    };
    let request = match ProxyRequest::for_target(route_match, call, service.bodies.limits.get().json_depth) {
        Ok(request) => request,
        Err(error) => return ApiError::from(error).into_response(),
    };
    take_key_from_api_key(&mut head.headers);
    let has_payment = payment_header(&head.headers).is_some();
    service
        .upgrader
        .upgrade(TargetUpgrade {
            head,
            address: peer.caller(),
            request,
            key_in_url,
            has_payment,
            resource: mount.resource,
        })
        .await
}

/// Frameworks look for `_method` only in a POST's form or JSON.
fn may_override_method(route_match: &RouteMatch, head: &Parts) -> bool {
    let is_parsed = |kind: &HeaderValue| {
        let kind = String::from_utf8_lossy(kind.as_bytes()).to_lowercase();
        kind.trim().is_empty() || ["form", "multipart", "json"].iter().any(|word| kind.contains(word))
    };
    let kinds = head.headers.get_all(CONTENT_TYPE);
    let is_forwarded =
        route_match.target.forwarded.all || route_match.target.forwarded.named.contains(&CONTENT_TYPE);
    route_match.method_matters()
        && head.method == Method::POST
        && (!is_forwarded || kinds.iter().next().is_none() || kinds.iter().any(is_parsed))
}

/// Many SDKs put their key in `x-api-key`. The request has been parsed, so its upstream sees nothing of this.
fn take_key_from_api_key(headers: &mut HeaderMap) {
    let has_key = headers.get(AUTHORIZATION).is_some_and(|value| balance_key(value.as_bytes()).is_some());
    let given =
        headers.get("x-api-key").map(HeaderValue::as_bytes).filter(|key| !has_key && holds_balance_key(key));
    let bearer = given.map(|key| [b"Bearer ", balance_key(key).unwrap_or(key)].concat());
    if let Some(bearer) = bearer.and_then(|bearer| HeaderValue::try_from(bearer).ok()) {
        headers.insert(AUTHORIZATION, bearer);
    }
}

/// A caller that waits for `100 Continue` has sent nothing yet, and is better not asked to.
async fn discard(
    service: &ProxyService,
    headers: &HeaderMap,
    body: Incoming,
    bytes_read: u64,
    uploader: Uploader<'_>,
) {
    if bytes_read > 0 || !headers.contains_key(EXPECT) {
        service.bodies.discard(body, uploader).await;
    }
}
