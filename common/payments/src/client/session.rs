//! Metered WebSocket sessions: buying one, talking in it, and counting what is left of it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http::header::{CONNECTION, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message as Frame;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tollmesh_core::money::Usd;
use tollmesh_core::session::{Limit, MEGABYTE};
use tollmesh_program::http_client;
use url::Url;
use url::form_urlencoded::Serializer;

use super::error::{Error, REPLY_BYTES_MAX};
use super::purchase::{Client, READ_TIMEOUT};
use super::request::{Receipt, Reply, Request};

const NOTICE: &str = r#"{"type":"session_expired""#;

type Socket = WebSocketStream<reqwest::Upgraded>;

/// What to buy. Whatever is not set is the gateway's default: `hybrid`, 5 minutes, 50 MB, request messages.
#[derive(Clone, Default)]
pub struct SessionRequest {
    parameters: Vec<(&'static str, String)>,
    headers: HeaderMap,
}

impl SessionRequest {
    /// `hybrid`, `time` or `data`.
    #[must_use]
    pub fn model(self, model: &str) -> Self {
        self.with("model", model)
    }

    #[must_use]
    pub fn minutes(self, minutes: f64) -> Self {
        self.with("minutes", minutes)
    }

    #[must_use]
    pub fn megabytes(self, megabytes: f64) -> Self {
        self.with("megabytes", megabytes)
    }

    /// Relays to this `ws` or `wss` URL.
    #[must_use]
    pub fn target(self, url: &str) -> Self {
        self.with("target", url)
    }

    /// Adds a header to the handshake, such as `x-node-region` or `Sec-WebSocket-Protocol`.
    #[must_use]
    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.append(name, value);
        self
    }

    fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.parameters.retain(|(given, _)| *given != name);
        self.parameters.push((name, value.to_string()));
        self
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Text(String),
    Binary(Bytes),
}

/// How a session ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the session closed with {code} {reason}")]
#[non_exhaustive]
pub struct Closed {
    /// 1005 if the close frame had none, and 1006 if the connection was lost.
    pub code: u16,
    pub reason: String,
}

impl Closed {
    /// Whether all the time or data that was bought is used.
    pub fn is_expiry(&self) -> bool {
        Limit::ALL.iter().any(|limit| limit.reason() == self.reason)
    }

    fn lost(reason: impl ToString) -> Self {
        Self { code: CloseCode::Abnormal.into(), reason: reason.to_string() }
    }
}

/// An open session. One task may send while another receives.
#[non_exhaustive]
pub struct Session {
    pub id: String,
    /// A node's id, or `local`.
    pub served_by: String,
    pub cost: Usd,
    /// `None` if a balance paid.
    pub receipt: Option<Receipt>,
    /// What a balance paid, as in [`Reply::balance_cost`].
    pub balance_cost: Option<Usd>,
    /// The subprotocol that was picked.
    pub protocol: Option<String>,
    began: Instant,
    bought: (Duration, u64),
    used: AtomicU64,
    sink: Mutex<SplitSink<Socket, Frame>>,
    inbox: Mutex<Inbox>,
}

struct Inbox {
    stream: SplitStream<Socket>,
    /// Read, and not yet returned.
    next: Option<Message>,
    closed: Option<Closed>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Start {
    session_id: String,
    #[serde(rename = "served_by")]
    served_by: String,
    limits: Limits,
    pricing: Pricing,
}

#[derive(Deserialize)]
struct Limits {
    #[serde(rename = "timeSeconds")]
    seconds: f64,
    #[serde(rename = "dataMB")]
    megabytes: f64,
}

#[derive(Deserialize)]
struct Pricing {
    #[serde(rename = "totalCost")]
    total: Usd,
}

impl Client {
    /// Buys a session and connects to it. If it cannot be opened, the gateway credits its price in a minute.
    pub async fn session(&self, gateway: &Url, request: &SessionRequest) -> Result<Session, Error> {
        #[derive(Deserialize)]
        struct Issued {
            token: String,
        }
        let query = Serializer::new(String::new()).extend_pairs(&request.parameters).finish();
        let bought = self.send(&Request::to_gateway(Method::GET, gateway, &format!("/ws?{query}"))).await?;
        // Not its `connect_url`: the token goes back only to where it came from.
        let route = format!("/ws-connect?token={}", super::balance::answer::<Issued>(&bought)?.token);
        let url = Request::to_gateway(Method::GET, gateway, &route).url;
        let opened = timeout(READ_TIMEOUT, Session::open(url, request.headers.clone(), bought)).await;
        opened.unwrap_or_else(|_| Err("no answer in time".to_owned())).map_err(Error::NotOpened)
    }
}

impl Session {
    async fn open(url: Url, headers: HeaderMap, bought: Reply) -> Result<Self, String> {
        let http = http_client::client_for(&url).http1_only().build().map_err(http_client::cause)?;
        let call = http.get(url).headers(headers).header(CONNECTION, "Upgrade").header(UPGRADE, "websocket");
        let call = call.header(SEC_WEBSOCKET_VERSION, "13").header(SEC_WEBSOCKET_KEY, generate_key());
        let mut response = call.send().await.map_err(http_client::cause)?;
        let status = response.status();
        if status != StatusCode::SWITCHING_PROTOCOLS {
            let body =
                http_client::read_body(&mut response, 1 << 16).await.ok().flatten().unwrap_or_default();
            let reply = Reply::new(status, HeaderMap::new(), body.into());
            return Err(reply.error_field("error").unwrap_or_else(|| format!("the answer was {status}")));
        }
        let protocol = response.headers().get(SEC_WEBSOCKET_PROTOCOL);
        let protocol = protocol.and_then(|name| name.to_str().ok()).map(str::to_owned);
        let most = Some(REPLY_BYTES_MAX);
        let config = WebSocketConfig::default().max_message_size(most).max_frame_size(most);
        let stream = response.upgrade().await.map_err(http_client::cause)?;
        let mut socket = Socket::from_raw_socket(stream, Role::Client, Some(config)).await;

        let first = socket.next().await.and_then(Result::ok).map(Frame::into_data).unwrap_or_default();
        let start: Start = serde_json::from_slice(&first).map_err(|_| "no session_start came")?;
        let time = Duration::try_from_secs_f64(start.limits.seconds).unwrap_or_default();
        let (sink, stream) = socket.split();
        Ok(Self {
            id: start.session_id,
            served_by: start.served_by,
            cost: start.pricing.total,
            receipt: bought.receipt,
            balance_cost: bought.balance_cost,
            protocol,
            began: Instant::now(),
            bought: (time, (start.limits.megabytes * MEGABYTE as f64) as u64),
            used: AtomicU64::new(0),
            sink: Mutex::new(sink),
            inbox: Mutex::new(Inbox { stream, next: None, closed: None }),
        })
    }

    pub fn time_left(&self) -> Duration {
        self.bought.0.saturating_sub(self.began.elapsed())
    }

    /// By this side's count of the messages sent and received.
    pub fn bytes_left(&self) -> u64 {
        self.bought.1.saturating_sub(self.used.load(Relaxed))
    }

    /// Fails once the session is over. [`Self::receive`] then tells how it ended.
    pub async fn send(&self, message: Message) -> Result<(), Closed> {
        self.count(&message);
        let frame = match message {
            Message::Text(text) => Frame::text(text),
            Message::Binary(bytes) => Frame::Binary(bytes),
        };
        self.sink.lock().await.send(frame).await.map_err(Closed::lost)
    }

    /// Asks to close. Messages on their way still arrive, and then the end.
    pub async fn close(&self) {
        let frame = CloseFrame { code: CloseCode::Normal, reason: "".into() };
        // An error means that it is closed already.
        let _ = self.sink.lock().await.send(Frame::Close(Some(frame))).await;
    }

    /// The next message, or how the session ended. It also answers pings, so keep calling it. Safe to cancel.
    pub async fn receive(&self) -> Result<Message, Closed> {
        let mut inbox = self.inbox.lock().await;
        loop {
            // A relay's upstream could say the same words; only the gateway's are followed by its close.
            let may_be_notice = matches!(&inbox.next, Some(Message::Text(text)) if text.starts_with(NOTICE));
            let message = match (may_be_notice, inbox.closed.clone()) {
                (true, Some(closed)) if closed.is_expiry() => return Err(closed),
                (false, _) | (true, Some(_)) if inbox.next.is_some() => inbox.next.take(),
                (_, Some(closed)) => return Err(closed),
                (_, None) => inbox.read().await,
            };
            if let Some(message) = message {
                self.count(&message);
                return Ok(message);
            }
        }
    }

    fn count(&self, message: &Message) {
        let size = match message {
            Message::Text(text) => text.len(),
            Message::Binary(bytes) => bytes.len(),
        };
        self.used.fetch_add(size as u64, Relaxed);
    }
}

impl Inbox {
    /// Reads a frame. A message becomes the next one, and the one that was next is returned.
    async fn read(&mut self) -> Option<Message> {
        self.closed = Some(match self.stream.next().await {
            Some(Ok(Frame::Text(text))) => return self.next.replace(Message::Text(text.to_string())),
            Some(Ok(Frame::Binary(bytes))) => return self.next.replace(Message::Binary(bytes)),
            Some(Ok(Frame::Close(Some(frame)))) => {
                Closed { code: frame.code.into(), reason: frame.reason.to_string() }
            }
            Some(Ok(Frame::Close(None))) => Closed { code: CloseCode::Status.into(), reason: String::new() },
            Some(Ok(_)) => return None,
            Some(Err(error)) => Closed::lost(error),
            None => Closed::lost("the connection was lost"),
        });
        // One more look sends the answer to a close frame.
        let _ = futures_util::poll!(self.stream.next());
        None
    }
}
