//! A plain HTTP caller of a gateway. It never pays, retries or follows a redirect unless it is told to.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Method};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use crate::{Payer, Payment, TIMEOUT, eventually};

#[derive(Clone)]
pub struct Client {
    url: String,
    http: reqwest::Client,
}

impl Client {
    pub fn new(url: &str) -> Self {
        Self::build(url, reqwest::Client::builder().tls_certs_only([]))
    }

    /// Another caller of the same gateway, whose address is 127.0.0.`host`.
    pub fn at_address(&self, host: u8) -> Self {
        let address = IpAddr::from([127, 0, 0, host]);
        Self::build(&self.url, reqwest::Client::builder().tls_certs_only([]).local_address(address))
    }

    /// Over TLS, to a gateway that is at `address` whatever its `name`. `root` is in PEM.
    pub fn trusting(name: &str, address: SocketAddr, root: &[u8]) -> Self {
        let root = reqwest::Certificate::from_pem(root).expect("a certificate");
        let http = reqwest::Client::builder().tls_certs_only([root]).resolve(name, address);
        Self::build(&format!("https://{name}:{}", address.port()), http)
    }

    fn build(url: &str, http: reqwest::ClientBuilder) -> Self {
        let http = http.no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT);
        Self { url: url.to_owned(), http: http.build().expect("an HTTP client") }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn call(&self, method: Method, path: &str) -> Call {
        let url = format!("{}{path}", self.url);
        Call { http: self.http.clone(), method, url, headers: HeaderMap::new(), body: Bytes::new() }
    }

    pub fn get(&self, path: &str) -> Call {
        self.call(Method::GET, path)
    }

    pub fn post(&self, path: &str, body: impl Into<Bytes>) -> Call {
        Call { body: body.into(), ..self.call(Method::POST, path) }.header("content-type", "application/json")
    }

    /// `POST /proxy` with this body.
    pub fn proxy(&self, request: Value) -> Call {
        self.post("/proxy", request.to_string())
    }

    /// Asks the proxy to GET `target_url`.
    pub fn fetch(&self, target_url: &str) -> Call {
        self.proxy(json!({"target_url": target_url}))
    }

    /// Asks the proxy to POST `body` to `target_url`.
    pub fn submit(&self, target_url: &str, body: Value) -> Call {
        self.proxy(json!({"target_url": target_url, "method": "POST", "body": body}))
    }

    /// The gateway's challenge for any proxied request.
    pub async fn challenge(&self) -> Value {
        self.proxy(json!({})).await.challenge()
    }

    /// A new payment for one proxied request.
    pub async fn payment_of(&self, payer: &Payer) -> Payment {
        payer.sign(&self.challenge().await)
    }

    /// The same, from a payer who has never paid before.
    pub async fn payment(&self) -> Payment {
        self.payment_of(&Payer::random()).await
    }

    /// Buys a balance, and returns the `Authorization` value that spends it.
    pub async fn bearer(&self, usd: &str) -> String {
        let bought = self.post(&format!("/balance?usd={usd}"), "").buy().await.assert_status(200).json();
        format!("Bearer {}", bought["key"].as_str().expect("a key"))
    }

    /// One limit's `used`, `size` or `reached`, from `/metrics`.
    pub async fn limit(&self, key: &str, figure: &str) -> u64 {
        let (page, name) =
            (self.get("/metrics").await.text(), format!("tollmesh_limit_{figure}{{limit=\"{key}\"}} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok());
        value.unwrap_or_else(|| panic!("no {name} in {page}"))
    }

    pub async fn stats(&self) -> Value {
        self.get("/stats").await.assert_status(200).json()
    }

    /// Waits until the gateway has been asked to proxy `count` requests in all.
    pub async fn until_asked(&self, count: u64) {
        let asked = async || self.stats().await["total_requests"].as_u64() >= Some(count);
        eventually("the requests arrive", asked).await;
    }

    /// A payer's credit, in millionths of a dollar like [`crate::PRICE`].
    pub async fn credit(&self, payer: &str) -> u64 {
        let reply = self.get(&format!("/credit?payer={payer}")).await;
        let usd = reply.assert_status(200).json()["credit_usd"].as_f64().expect("credit_usd is a number");
        (usd * 1e6).round() as u64
    }
}

/// A request that can be sent any number of times: by `.send()`, or by awaiting it.
#[derive(Clone)]
#[must_use]
pub struct Call {
    http: reqwest::Client,
    method: Method,
    url: String,
    headers: HeaderMap,
    body: Bytes,
}

impl Call {
    /// The same request, with this header set.
    pub fn header(&self, name: &str, value: &str) -> Self {
        let mut call = self.clone();
        call.headers.insert(
            name.parse::<HeaderName>().expect("a header name"),
            value.parse().expect("a header value"),
        );
        call
    }

    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn verbose(&self) -> Self {
        self.header("x-verbose", "true")
    }

    pub fn ttl(&self, seconds: u64) -> Self {
        self.header("x-cache-ttl", &seconds.to_string())
    }

    /// The same request, carrying `payment` in the header of its x402 version.
    pub fn paying(&self, payment: &Payment) -> Self {
        self.header(payment.header_name(), &payment.encoded())
    }

    async fn start(&self) -> reqwest::Result<reqwest::Response> {
        let request = self.http.request(self.method.clone(), &self.url);
        request.headers(self.headers.clone()).body(self.body.clone()).send().await
    }

    /// Sends it, and returns at the head of what must be a 200.
    pub async fn open(&self) -> Open {
        let response = self.start().await.unwrap_or_else(|error| panic!("no answer: {error:?}"));
        assert_eq!(response.status(), 200, "{:?}", response.text().await);
        Open(response)
    }

    pub async fn try_send(&self) -> reqwest::Result<Reply> {
        let response = self.start().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: response.bytes().await? })
    }

    pub async fn send(&self) -> Reply {
        self.try_send().await.unwrap_or_else(|error| panic!("no answer from the gateway: {error:?}"))
    }

    /// Sends it in the background. Aborting the task hangs up.
    pub fn spawn(&self) -> JoinHandle<reqwest::Result<Reply>> {
        let call = self.clone();
        tokio::spawn(async move { call.try_send().await })
    }

    /// Sends it unpaid, which must be challenged, and returns it with a new payment of `payer`.
    pub async fn signed_by(&self, payer: &Payer) -> Self {
        self.paying(&payer.sign(&self.send().await.challenge()))
    }

    /// Sends it as a stock client does: unpaid, which must be challenged, and then with a new payment.
    pub async fn buy_as(&self, payer: &Payer) -> Reply {
        self.signed_by(payer).await.await
    }

    /// The same, for a payer who has never paid before.
    pub async fn buy(&self) -> Reply {
        self.buy_as(&Payer::random()).await
    }

    /// Sends it until the answer is not a 503.
    pub async fn persist(&self) -> Reply {
        let mut last = None;
        eventually("the gateway stops answering 503", async || last.insert(self.send().await).status != 503)
            .await;
        last.expect("it was sent at least once")
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.send().await })
    }
}

/// An answer whose body is still coming. Dropping it hangs up.
pub struct Open(reqwest::Response);

impl Open {
    pub async fn piece(&mut self) -> String {
        let piece = self.0.chunk().await.expect("the stream broke").expect("the stream ended");
        String::from_utf8_lossy(&piece).into_owned()
    }

    /// What is left, and whether it ended as a whole body does.
    pub async fn rest(mut self) -> (String, bool) {
        let mut bytes = Vec::new();
        loop {
            match self.0.chunk().await {
                Ok(Some(piece)) => bytes.extend(piece),
                end => return (String::from_utf8_lossy(&bytes).into_owned(), end.is_ok()),
            }
        }
    }
}

/// A gateway's whole answer.
#[derive(Clone, PartialEq)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().expect("an ASCII header"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.body) {
            Ok(json) => json,
            Err(error) => panic!("{error} in {self:?}"),
        }
    }

    #[track_caller]
    pub fn assert_status(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// Asserts an error's status, code and shape, and returns its sentence.
    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str) -> String {
        let json = self.assert_status(status).json();
        assert_eq!(json["code"], code, "{self:?}");
        json["error"].as_str().expect("an error has a sentence").to_owned()
    }

    /// Asserts a refusal at the limit that has this config key.
    #[track_caller]
    pub fn assert_limit(&self, key: &str) {
        assert!(
            self.assert_error(503, "overloaded").contains(key) && self.header("retry-after").is_some(),
            "{self:?}"
        );
    }

    /// The upstream's body, from a proxied reply that must have succeeded.
    #[track_caller]
    pub fn data(&self) -> Value {
        self.assert_status(200).json()["data"].take()
    }

    /// The x402 v2 challenge of what must be a 402.
    #[track_caller]
    pub fn challenge(&self) -> Value {
        self.assert_status(402).decoded("payment-required").expect("a 402 has PAYMENT-REQUIRED")
    }

    /// The x402 v2 receipt.
    pub fn receipt(&self) -> Option<Value> {
        self.decoded("payment-response")
    }

    /// A header that holds JSON in base64.
    pub fn decoded(&self, name: &str) -> Option<Value> {
        let bytes = BASE64_STANDARD.decode(self.header(name)?).expect("standard base64");
        Some(serde_json::from_slice(&bytes).expect("JSON"))
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:.600} with the headers {:?}", self.status, self.text(), self.headers.keys())
    }
}
