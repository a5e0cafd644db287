//! What the paying client sends and gets.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use tollmesh_core::money::{Amount, Usd};
use url::Url;

use super::idempotency::{self, STANDARD_KEY, WRITE_KEY, WriteKey};
use super::scheme::Scheme;

/// Routes whose reply is a secret. A payment becomes public on chain, so it cannot prove who bought one.
const SECRET_ROUTES: [&str; 3] = ["/ws", "/balance", "/node/join"];

/// A call to a gateway.
#[derive(Clone)]
pub struct Request {
    pub(super) method: Method,
    pub(super) url: Url,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) watcher: Option<Arc<Mutex<Watcher>>>,
    pub(super) write_key: WriteKey,
}

pub(super) struct Watcher {
    /// Bytes that it has been given.
    shown: usize,
    show: Show,
}

type Show = Box<dyn FnMut(&[u8]) + Send>;

impl Watcher {
    /// A call that is repeated gets its stream from the first byte again.
    pub(super) fn follow(&mut self, body: &[u8]) {
        if body.len() > self.shown {
            (self.show)(&body[self.shown..]);
            self.shown = body.len();
        }
    }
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

    #[must_use]
    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), write_key: WriteKey::default(), ..self }
    }

    /// Hands a successful reply's body to `show` as it arrives, each byte once. Use it for one `send`.
    #[must_use]
    pub fn watch(self, show: impl FnMut(&[u8]) + Send + 'static) -> Self {
        Self { watcher: Some(Arc::new(Mutex::new(Watcher { shown: 0, show: Box::new(show) }))), ..self }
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
        let value = self.headers.get(AUTHORIZATION)?;
        let token = value.to_str().ok()?.split_whitespace().last()?;
        token.starts_with("tm_").then(|| (AUTHORIZATION, value.clone()))
    }
}

/// A gateway's answer.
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
        Self { status, headers, body, receipt: None, payment_sent: None, balance_cost: None }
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
        let is_gateways = self.error_field("code").is_some();
        // With a receipt and no code, the status is a target's own, and is the answer that was bought.
        let was_bought = self.receipt_header().is_some() && !is_gateways;
        match self.status.as_u16() {
            429 | 503 => !was_bought,
            // From a reverse proxy that lost the gateway, these are a cut-off reply.
            502 | 504 => !was_bought && !is_gateways,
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
