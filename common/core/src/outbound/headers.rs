//! What each header is to a proxy.

use http::HeaderName;

/// On every error that is the gateway's own, with its code. No upstream can send it.
pub const GATEWAY_ERROR: &str = "x-tollmesh-error";
/// On a challenge that answers a payment or a key, with the code of why that did not pay.
pub const REFUSAL: &str = "x-tollmesh-refusal";
pub const MAX_USD: &str = "x-tollmesh-max-usd";

/// It makes a write depend on what the upstream holds, so dropping it would let the write overwrite newer data.
pub(crate) fn is_precondition(name: &HeaderName) -> bool {
    matches!(name.as_str(), "if-match" | "if-none-match" | "if-unmodified-since")
}

/// It concerns one connection, so it crosses no proxy in either direction.
pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// It is between a caller and this gateway, never between a caller and an upstream.
pub fn is_the_gateways(name: &str) -> bool {
    name.starts_with("access-control-")
        || matches!(
            name,
            "payment-required"
                | "payment-response"
                | "payment-signature"
                | "x-payment"
                | "x-payment-response"
        )
}

pub(crate) fn is_control(name: &str) -> bool {
    name.starts_with("x-node-")
        || matches!(name, "x-verbose" | "x-cache-ttl" | "x-idempotency-key" | "x-stream" | MAX_USD)
}

pub(crate) fn is_dropped(name: &str) -> bool {
    is_hop_by_hop(name)
        || is_the_gateways(name)
        || name.starts_with("x-tollmesh-")
        || matches!(name, "x-direct" | "host" | "content-length" | "expect")
}

/// Whether a target may list it. A caller's word must not choose the method, the route or the host.
pub fn is_forwardable(name: &str) -> bool {
    // CGI and its heirs read an underscore as a dash.
    let name = &name.replace('_', "-")[..];
    let reroutes = ["x-http-method", "x-method", "x-original-", "x-rewrite-", "x-forwarded-", "forwarded"];
    !(is_dropped(name)
        || is_control(name)
        || name == "x-api-key"
        || reroutes.iter().any(|start| name.starts_with(start)))
}

/// It differs between callers of one request, so it is forwarded and not keyed.
pub(crate) fn is_tracing(name: &HeaderName) -> bool {
    matches!(name.as_str(), "traceparent" | "tracestate" | "x-request-id")
}

/// It carries no secret, so it may follow a redirect to another origin, or go to any node.
pub fn is_plain(name: &HeaderName) -> bool {
    name.as_str().starts_with("accept")
        || matches!(name.as_str(), "content-type" | "user-agent")
        || is_tracing(name)
}

/// The key in an `Authorization: Bearer tm_…`.
pub fn balance_key(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, key) = authorization.trim_ascii().split_at_checked(7)?;
    let key = key.trim_ascii_start();
    (scheme.eq_ignore_ascii_case(b"bearer ") && key.starts_with(b"tm_")).then_some(key)
}

/// Whether a header's value is a balance's key, bare or as a Bearer token.
pub fn holds_balance_key(value: &[u8]) -> bool {
    balance_key(value).is_some()
        || value.trim_ascii().strip_prefix(b"tm_").is_some_and(|rest| rest.len() == 64)
}
