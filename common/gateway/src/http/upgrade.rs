//! A call to a target that asks to become a WebSocket.

use async_trait::async_trait;
use axum::response::Response;
use http::Method;
use http::header::UPGRADE;
use http::request::Parts;
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::shares::CallerId;

pub(crate) struct TargetUpgrade {
    pub head: Parts,
    pub address: CallerId,
    /// As if it were an ordinary `GET`.
    pub request: ProxyRequest,
    /// A balance's key that came as the parameter `key`.
    pub key_in_url: Option<String>,
    /// Whether it brought an x402 payment, which comes before a key.
    pub has_payment: bool,
    /// The URL that was called, without its query.
    pub resource: String,
}

/// Sells such a call, and relays it.
#[async_trait]
pub(crate) trait Upgrader: Send + Sync {
    async fn upgrade(&self, upgrade: TargetUpgrade) -> Response;
}

pub(super) fn is_websocket(head: &Parts) -> bool {
    head.method == Method::GET
        && head.headers.get(UPGRADE).is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Splits a query into what the upstream gets, as it was written, and a balance's key. Any other `key` is the upstream's.
pub(super) fn without_key(query: Option<&str>) -> (Option<String>, Option<String>) {
    let key_in = |pair: &str| {
        let (name, value) = url::form_urlencoded::parse(pair.as_bytes()).next()?;
        (name.trim().eq_ignore_ascii_case("key") && value.trim().starts_with("tm_"))
            .then(|| value.trim().to_owned())
    };
    let pairs = || query.into_iter().flat_map(|query| query.split('&'));
    let rest: Vec<_> = pairs().filter(|pair| key_in(pair).is_none()).collect();
    ((!rest.is_empty()).then(|| rest.join("&")), pairs().find_map(key_in))
}
