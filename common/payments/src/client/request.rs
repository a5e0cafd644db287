//! What the paying client sends and gets.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::outbound::headers::{GATEWAY_ERROR, REFUSAL};
use tollmesh_core::payment::RefusalKind;
use url::Url;

use super::idempotency::{self, STANDARD_KEY, WRITE_KEY, WriteKey};
use super::scheme::Scheme;
use super::watcher::{Part, Sink, Watcher};

/// Routes whose reply is a secret. A payment becomes public on chain, so it cannot prove who bought one.
const SECRET_ROUTES: [&str; 3] = ["/ws", "/balance", "/node/join"];

/// The codes of a 429 or a 503 that took no money.
const TURNED_AWAY: [&str; 6] = [
    "payments_unavailable",
    "target_unavailable",
    "node_unavailable",
    "overloaded",
    "rate_limited",
    "not_ready",
];

/// A call to a gateway, or to any x402 seller.
#[derive(Clone)]
pub struct Request {
    pub(super) method: Method,
    pub(super) url: Url,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) watcher: Option<Arc<Watcher>>,
    pub(super) write_key: WriteKey,
}

fn is_target(url: &Url) -> bool {
    url.path().contains("/t/")
}

fn is_proxy(url: &Url) -> bool {
    !is_target(url) && url.path().ends_with("/proxy")
}

fn buys_secret(url: &Url) -> bool {
    !is_target(url) && SECRET_ROUTES.iter().any(|route| url.path().ends_with(route))
}

impl Request {
    /// A request for `/ws`, `/balance` or `/node/join` gets a random `Idempotency-Key`, which lets
    /// it, and nobody else, ask again for the secret that it bought.
    pub fn new(method: Method, url: Url) -> Self {
        let headers =
            HeaderMap::from_iter(buys_secret(&url).then(|| (STANDARD_KEY, idempotency::random_key())));
        Self { method, url, headers, body: Bytes::new(), watcher: None, write_key: WriteKey::default() }
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// A request for `route`, such as `/balance?usd=5`, under a gateway's base URL.
    pub fn to_gateway(method: Method, gateway: &Url, route: &str) -> Self {
        let (path, query) = route.split_once('?').map_or((route, None), |(path, query)| (path, Some(query)));
        let mut url = gateway.clone();
        url.set_path(&format!("{}/{}", gateway.path().trim_end_matches('/'), path.trim_start_matches('/')));
        url.set_query(query);
        Self::new(method, url)
    }

    /// `POST /proxy` with this body, such as `{"target_url": "https://example.com"}`.
    pub fn proxy(gateway: &Url, job: &serde_json::Value) -> Self {
        Self::to_gateway(Method::POST, gateway, "/proxy")
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .body(job.to_string())
    }

    /// Sets a header of the call to the gateway.
    #[must_use]
    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        Self { write_key: WriteKey::default(), ..self }
    }

    /// Sets several, each with all of its values.
    #[must_use]
    pub fn headers(mut self, headers: HeaderMap) -> Self {
        self.headers.extend(headers);
        Self { write_key: WriteKey::default(), ..self }
    }

    #[must_use]
    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), write_key: WriteKey::default(), ..self }
    }

    /// Hands a successful reply's body to `show` as it arrives, each byte once. Use it for one `send`.
    #[must_use]
    pub fn watch(self, show: impl FnMut(&[u8]) + Send + 'static) -> Self {
        Self { watcher: Some(Arc::new(Watcher::new(Sink::Callback(Mutex::new(Box::new(show)))))), ..self }
    }

    /// Sends a successful reply to `parts` as it arrives, each byte once, in place of keeping it in [`Reply::body`]. So
    /// it may be of any length. It was whole only if `send` then returns a successful reply. Dropping the receiver ends
    /// the call, and before it is paid for that costs nothing. Use it for one `send`.
    #[must_use]
    pub fn stream_to(self, parts: mpsc::Sender<Part>) -> Self {
        Self { watcher: Some(Arc::new(Watcher::new(Sink::Channel(parts)))), ..self }
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.watcher.as_ref().is_some_and(|watcher| watcher.is_abandoned())
    }

    /// Whether a gateway may wait for its upstream for many minutes.
    pub(super) fn may_be_slow(&self) -> bool {
        is_target(&self.url)
    }

    /// A copy with an idempotency key, if this is a write whose caller gave none. A caller's key is never
    /// replaced, not even an empty one, because replicas rely on it to make one write between them.
    pub(super) fn with_write_key(&self) -> Option<Self> {
        let has_key = self.headers.contains_key(WRITE_KEY) || self.headers.contains_key(STANDARD_KEY);
        let is_write = is_target(&self.url) && idempotency::is_write(self.method.as_str())
            || is_proxy(&self.url) && idempotency::is_unkeyed_proxy_write(&self.body);
        (is_write && !has_key).then(|| self.clone().header(WRITE_KEY, self.write_key.current()))
    }

    /// Whether this is for one of a gateway's routes that a balance can pay for.
    pub(super) fn can_be_charged(&self) -> bool {
        is_target(&self.url) || is_proxy(&self.url) || buys_secret(&self.url)
    }

    /// A balance key that the caller set as a header.
    pub(super) fn balance_credential(&self) -> Option<(HeaderName, HeaderValue)> {
        let holding_key = |name: &'static str| {
            let value = self.headers.get(name)?;
            let token = value.to_str().ok()?.split_whitespace().last()?;
            token.starts_with("tm_").then(|| (HeaderName::from_static(name), value.clone()))
        };
        ["x-tollmesh-key", "authorization", "x-api-key"].into_iter().find_map(holding_key)
    }
}

/// A seller's answer. [`Reply::charge`] sums up what its fields say about money.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// `None` if the gateway reported taking no payment of ours.
    pub receipt: Option<Receipt>,
    /// The price of the payment that was signed and sent, if one was. It has no receipt if it only proved
    /// the wallet, for a reply that the wallet had paid for already.
    pub payment_sent: Option<Usd>,
    /// What a balance paid. `None` if no balance key was sent, or the gateway did not say.
    pub balance_cost: Option<Usd>,
    /// The most that a balance may have paid, if the gateway did not say.
    pub(super) unreported_debit: Option<Usd>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    pub scheme: Scheme,
    /// The challenge's price. Under `upto` and on a channel it is the cost, or for a stream the ceiling.
    pub usd: Usd,
    /// The same in the token's smallest unit.
    pub amount: Amount,
    /// CAIP-2.
    pub network: String,
    pub payer: String,
    /// `None` if no money moved, as when the payer's credit paid. On a channel, it is that of a deposit.
    pub transaction: Option<String>,
}

impl Reply {
    pub(super) fn new(status: StatusCode, headers: HeaderMap, body: Bytes) -> Self {
        Self {
            status,
            headers,
            body,
            receipt: None,
            payment_sent: None,
            balance_cost: None,
            unreported_debit: None,
        }
    }

    pub(super) fn head_of(response: &reqwest::Response) -> Self {
        Self::new(response.status(), response.headers().clone(), Bytes::new())
    }

    /// Whether this is an upstream's own answer, which a gateway passed on. Nothing in it is then the gateway's word: its
    /// 402 is no challenge, and its 503 is what was bought.
    pub fn is_relayed(&self) -> bool {
        let has = |name: &str| self.headers.contains_key(name);
        // A gateway puts an upstream's answer in a sandbox, and lets neither of the last two headers through.
        let is_sandboxed =
            self.headers.get_all(CONTENT_SECURITY_POLICY).iter().any(|policy| policy == "sandbox");
        (is_sandboxed || has("x-tollmesh-cost-usd")) && !has(GATEWAY_ERROR) && !has("payment-required")
    }

    pub(super) fn is_challenge(&self) -> bool {
        self.status == StatusCode::PAYMENT_REQUIRED && !self.is_relayed()
    }

    /// Whether a gateway's challenge gives this as the reason why a payment or a key did not pay.
    pub(super) fn is_refusal(&self, kind: RefusalKind) -> bool {
        self.headers.get(REFUSAL).is_some_and(|code| code == kind.code())
    }

    /// The `code` of an error that is the gateway's own.
    pub fn gateway_code(&self) -> Option<String> {
        match self.headers.get(GATEWAY_ERROR) {
            Some(code) => code.to_str().ok().map(str::to_owned),
            None if self.is_relayed() => None,
            None => self.error_field("code"),
        }
    }

    /// Whether the gateway refused this call before it took anything.
    pub(super) fn says_nothing_was_taken(&self) -> bool {
        let is_refusal = self.status.is_client_error() && self.headers.contains_key(GATEWAY_ERROR);
        self.gateway_code()
            .is_some_and(|code| TURNED_AWAY.contains(&&*code) || is_refusal && code != "already_issued")
    }

    pub(super) fn receipt_header(&self) -> Option<&HeaderValue> {
        self.headers.get("payment-response").or_else(|| self.headers.get("x-payment-response"))
    }

    /// A field of the gateway's own `{"error":…,"code":…}`.
    pub(super) fn error_field(&self, name: &str) -> Option<String> {
        if self.status.is_success() {
            return None;
        }
        let body = serde_json::from_slice::<serde_json::Value>(&self.body).ok()?;
        // On a model's route, `error` is an object, as in that model's API.
        Some(body[name].as_str().or(body[name]["message"].as_str())?.to_owned())
    }

    /// Whether a paid call should be made again, with the same payment.
    pub(super) fn asks_to_repeat(&self) -> bool {
        let is_gateways = self.gateway_code().is_some();
        // With a receipt and no code, the status is a target's own, and is the answer that was bought.
        let was_bought = self.is_relayed() || self.receipt_header().is_some() && !is_gateways;
        match self.status.as_u16() {
            429 | 503 => !was_bought,
            // From a reverse proxy that lost the gateway, these are a cut-off reply. The last are Cloudflare's.
            502 | 504 | 520..=530 => !was_bought && !is_gateways,
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_purchase_of_a_secret_gets_a_key_and_each_its_own() {
        let gateway = "https://example.com/mesh/".parse().unwrap();
        let key = |route| Request::to_gateway(Method::GET, &gateway, route).headers.remove("idempotency-key");
        for route in ["/ws?model=time", "/balance?usd=5", "node/join"] {
            assert!(key(route).is_some());
            assert_ne!(key(route), key(route));
        }
        assert_eq!((key("/proxy"), key("/t/bank/balance")), (None, None));
        let url = Request::to_gateway(Method::GET, &gateway, "/ws?model=time").url;
        assert_eq!(url.as_str(), "https://example.com/mesh/ws?model=time");
    }

    fn write_key(request: &Request) -> Option<HeaderValue> {
        request.with_write_key().map(|keyed| keyed.headers[WRITE_KEY].clone())
    }

    #[test]
    fn only_a_write_with_no_key_of_its_callers_gets_one() {
        let gateway = "https://example.com/mesh/".parse().unwrap();
        let proxy = |body: &'static str| Request::to_gateway(Method::POST, &gateway, "/proxy").body(body);
        let target = |method| Request::to_gateway(method, &gateway, "/t/shop/proxy");
        for (request, expected) in [
            (proxy(r#"{"method":"PUT"}"#), true),
            (proxy("\u{feff}{\"Method\":\"post\",\"headers\":null}"), true),
            (proxy(r#"{"body":"a"}"#), false),
            (proxy(r#"{"method":"head"}"#), false),
            (proxy(r#"{"method":"PUT","headers":{"X-Idempotency-Key":"k"}}"#), false),
            (proxy(r#"{"method":"PUT","headers":{"Idempotency-Key":"k"}}"#), false),
            (proxy(r#"{"method":"PUT"}"#).header(STANDARD_KEY, 1.into()), false),
            (proxy("["), false),
            (target(Method::DELETE), true),
            (target(Method::GET), false),
            (target(Method::POST).header(WRITE_KEY, HeaderValue::from_static("")), false),
            (Request::new(Method::POST, "https://seller.example/goods".parse().unwrap()), false),
        ] {
            assert_eq!(write_key(&request).is_some(), expected, "{} {:?}", request.url, request.body);
        }
    }

    #[test]
    fn a_write_keeps_its_key_until_it_is_answered_or_changed() {
        let request = Request::to_gateway(Method::POST, &"https://example.com".parse().unwrap(), "/t/shop/a");
        let first = write_key(&request);
        assert_eq!(write_key(&request.clone()), first);
        assert_ne!(write_key(&request.clone().body("other")), first);
        request.write_key.retire();
        assert_ne!(write_key(&request), first);
    }
}
