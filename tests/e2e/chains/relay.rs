//! Stands between a caller and a chain, facilitator or gateway, and loses messages on demand.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse as _, Response};
use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http::{HeaderMap, Method, StatusCode, Uri};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tollmesh_tests::eventually;

/// A "send" is a message that can move money.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    /// Answers everything with 502.
    Down,
    /// Never passes a send on, and never answers it.
    HoldSends,
    /// Answers a send with 502 without passing it on.
    DropSends,
    /// Passes one send on, never answers it, and is then `Down`.
    VanishAfterSend,
    /// Passes one send on, answers it with 502, and is then well.
    LoseOneAnswer,
    /// Passes one send on, breaks off its answer half-way, and is then well.
    CutOneAnswer,
    /// Passes one send on, answers it with Cloudflare's 524, and is then well.
    TimeOutOneAnswer,
    /// Does that to every send.
    TimeOutAnswers,
}

/// Given a request's path and JSON, it may answer with a status and a body in the far side's place.
type Interceptor = Box<dyn FnMut(&str, &Value) -> Option<(u16, Value)> + Send>;

#[derive(Default)]
struct Log {
    fault: Fault,
    spares_keys: bool,
    sends: usize,
    polls: usize,
    calls: usize,
    send_delay: Duration,
    /// Requests that contain one of these are never answered.
    held_texts: Vec<String>,
    interceptor: Option<Interceptor>,
    /// Of the latest request for each path.
    headers: Vec<(String, HeaderMap)>,
}

struct Shared {
    target: String,
    http: reqwest::Client,
    log: Mutex<Log>,
}

pub struct Relay {
    pub url: String,
    shared: Arc<Shared>,
    _server: JoinSet<()>,
}

impl Relay {
    pub async fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let shared = Arc::new(Shared { target: target.to_owned(), http, log: Mutex::default() });
        let router = Router::new().fallback(relay).with_state(shared.clone());
        let mut server = JoinSet::new();
        server.spawn(async { axum::serve(listener, router).await.unwrap() });
        Self { url, shared, _server: server }
    }

    pub fn set(&self, fault: Fault) {
        self.shared.log.lock().fault = fault;
    }

    pub fn intercept(&self, interceptor: impl FnMut(&str, &Value) -> Option<(u16, Value)> + Send + 'static) {
        self.shared.log.lock().interceptor = Some(Box::new(interceptor));
    }

    /// From now on `eth_getLogs` covers at most this many blocks, and no state is given but that of `head` or later.
    pub fn limit_history(&self, blocks: u64, head: u64) {
        self.intercept(move |_, call| {
            let number = |hex: &Value| u64::from_str_radix(hex.as_str()?.strip_prefix("0x")?, 16).ok();
            let params = &call["params"];
            match call["method"].as_str()? {
                "eth_getLogs"
                    if number(&params[0]["toBlock"])? - number(&params[0]["fromBlock"])? >= blocks =>
                {
                    Some((200, rpc_error(-32005, "the block range is too wide")))
                }
                "eth_call" if number(&params[1])? < head => {
                    Some((200, rpc_error(-32000, "missing trie node")))
                }
                _ => None,
            }
        });
    }

    /// From now on a call with a balance key is no send.
    pub fn spare_keys(&self) {
        self.shared.log.lock().spares_keys = true;
    }

    /// From now on a request that names this address or id is never answered.
    pub fn hold_calls_about(&self, hex: &str) {
        self.shared.log.lock().held_texts.push(hex.trim_start_matches("0x").to_lowercase());
    }

    pub fn delay_sends(&self, delay: Duration) {
        self.shared.log.lock().send_delay = delay;
    }

    /// How many requests of any kind have come.
    pub fn calls(&self) -> usize {
        self.shared.log.lock().calls
    }

    /// How many sends have been held, dropped, or passed on and answered by the far side.
    pub fn sends(&self) -> usize {
        self.shared.log.lock().sends
    }

    /// How often a Solana node was asked for recent statuses.
    pub fn polls(&self) -> usize {
        self.shared.log.lock().polls
    }

    pub async fn until_sends(&self, count: usize) {
        eventually("the gateway sends the transfer", async || self.sends() >= count).await;
    }

    pub fn header(&self, path: &str, name: &str) -> String {
        let log = self.shared.log.lock();
        let (_, headers) =
            log.headers.iter().find(|(seen, _)| seen == path).expect("a request for this path");
        headers[name].to_str().unwrap().to_owned()
    }
}

pub fn rpc_error(code: i64, message: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": message}})
}

async fn relay(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let lost = StatusCode::BAD_GATEWAY.into_response();
    let text = String::from_utf8_lossy(&body);
    let is_send = headers.contains_key("payment-signature")
        || !shared.log.lock().spares_keys
            && headers.get("authorization").is_some_and(|value| value.as_bytes().starts_with(b"Bearer tm_"))
        || ["/call", "/settle"].iter().any(|end| uri.path().ends_with(end))
        || ["\"eth_sendRawTransaction\"", "\"sendTransaction\""].iter().any(|method| text.contains(method));
    let (intercepted, delay) = {
        let mut log = shared.log.lock();
        log.calls += 1;
        (
            log.interceptor
                .as_mut()
                .and_then(|interceptor| interceptor(uri.path(), &text.parse().unwrap_or_default())),
            log.send_delay,
        )
    };
    if let Some((status, body)) = intercepted {
        return (StatusCode::from_u16(status).unwrap(), body.to_string()).into_response();
    }
    if shared.log.lock().held_texts.iter().any(|held| text.contains(held)) {
        return pending().await;
    }
    if is_send {
        tokio::time::sleep(delay).await;
    }
    let fault = {
        let mut log = shared.log.lock();
        let is_poll = text.contains("\"getSignatureStatuses\"") && !text.contains("searchTransactionHistory");
        log.polls += usize::from(is_poll);
        log.headers.retain(|(path, _)| path != uri.path());
        log.headers.push((uri.path().to_owned(), headers.clone()));
        let fault = if is_send || log.fault == Fault::Down { log.fault } else { Fault::None };
        match fault {
            Fault::HoldSends | Fault::DropSends => log.sends += 1,
            Fault::VanishAfterSend => log.fault = Fault::Down,
            Fault::LoseOneAnswer | Fault::CutOneAnswer | Fault::TimeOutOneAnswer => log.fault = Fault::None,
            Fault::None | Fault::Down | Fault::TimeOutAnswers => {}
        }
        fault
    };
    match fault {
        Fault::Down | Fault::DropSends => return lost,
        Fault::HoldSends => return pending().await,
        _ => {}
    }
    let request = shared.http.request(method, format!("{}{uri}", shared.target)).headers(headers).body(body);
    let Ok(response) = request.send().await else { return lost };
    let (status, mut headers) = (response.status(), response.headers().clone());
    headers.remove("transfer-encoding");
    let body = response.bytes().await.unwrap_or_default();
    shared.log.lock().sends += usize::from(is_send);
    match fault {
        Fault::VanishAfterSend => pending().await,
        Fault::LoseOneAnswer => lost,
        Fault::TimeOutOneAnswer | Fault::TimeOutAnswers => StatusCode::from_u16(524).unwrap().into_response(),
        Fault::CutOneAnswer => {
            let broken = stream::once(async {
                tokio::task::yield_now().await;
                Err(std::io::Error::other("cut off"))
            });
            let half = stream::iter([Ok(body.slice(..body.len() / 2))]).chain(broken);
            (status, headers, Body::from_stream(half)).into_response()
        }
        _ => (status, headers, body).into_response(),
    }
}
