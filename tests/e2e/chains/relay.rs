//! Stands between a caller and a chain, facilitator or gateway, and loses messages on demand.

use std::future::pending;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse as _, Response};
use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http::{HeaderMap, Method, StatusCode, Uri};
use parking_lot::Mutex;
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
}

#[derive(Default)]
struct Log {
    fault: Fault,
    sends: usize,
    polls: usize,
    has_narrow_logs: bool,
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

    /// From now on `eth_getLogs` covers at most five blocks, as on a free plan.
    pub fn narrow_logs(&self) {
        self.shared.log.lock().has_narrow_logs = true;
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
        || headers.get("authorization").is_some_and(|value| value.as_bytes().starts_with(b"Bearer tm_"))
        || ["/call", "/settle"].iter().any(|end| uri.path().ends_with(end))
        || ["\"eth_sendRawTransaction\"", "\"sendTransaction\""].iter().any(|method| text.contains(method));
    if shared.log.lock().has_narrow_logs && text.contains("\"eth_getLogs\"") {
        let filter = &text.parse::<serde_json::Value>().unwrap()["params"][0];
        let block = |name| u64::from_str_radix(&filter[name].as_str().unwrap()[2..], 16).unwrap();
        if block("toBlock") - block("fromBlock") >= 5 {
            return r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32600,"message":"too many blocks"}}"#
                .into_response();
        }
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
            Fault::LoseOneAnswer | Fault::CutOneAnswer => log.fault = Fault::None,
            Fault::None | Fault::Down => {}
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
