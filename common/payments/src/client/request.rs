//! What the paying client sends and gets.

use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use tollmesh_core::money::{Amount, Usd};
use url::Url;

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

impl Request {
    /// A request for `/ws`, `/balance` or `/node/join` gets a random `Idempotency-Key`, which lets
    /// it, and nobody else, ask again for the secret that it bought.
    pub fn new(method: Method, url: Url) -> Self {
        let path = url.path();
        let buys_secret = !path.contains("/t/") && SECRET_ROUTES.iter().any(|route| path.ends_with(route));
        let mut headers = HeaderMap::new();
        if buys_secret {
            let key = HeaderValue::try_from(hex::encode(rand::random::<[u8; 32]>()));
            headers.insert("idempotency-key", key.expect("hex is a valid header value"));
        }
        Self { method, url, headers, body: Bytes::new(), watcher: None }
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
        self
    }

    #[must_use]
    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Hands a successful reply's body to `show` as it arrives, each byte once. Use it for one `send`.
    #[must_use]
    pub fn watch(self, show: impl FnMut(&[u8]) + Send + 'static) -> Self {
        Self { watcher: Some(Arc::new(Mutex::new(Watcher { shown: 0, show: Box::new(show) }))), ..self }
    }
}

/// A gateway's answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// `None` if the gateway took no payment of ours.
    pub receipt: Option<Receipt>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The challenge's price.
    pub usd: Usd,
    /// The same in the token's smallest unit.
    pub amount: Amount,
    /// CAIP-2.
    pub network: String,
    pub payer: String,
    /// `None` if the payer's credit paid, so that no money moved.
    pub transaction: Option<String>,
}

impl Reply {
    pub(super) fn receipt_header(&self) -> Option<&HeaderValue> {
        self.headers.get("payment-response").or_else(|| self.headers.get("x-payment-response"))
    }

    /// A field of the gateway's own `{"error":…,"code":…}`.
    pub(super) fn error_field(&self, name: &str) -> Option<String> {
        if self.status.is_success() {
            return None;
        }
        Some(serde_json::from_slice::<serde_json::Value>(&self.body).ok()?.get(name)?.as_str()?.to_owned())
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
}
