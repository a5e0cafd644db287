//! Metered WebSocket sessions: buying one, talking in it, and counting what is left of it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http::header::{
    AUTHORIZATION, CONNECTION, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE,
};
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
use tollmesh_core::outbound::headers::MAX_USD;
use tollmesh_core::session::{FRAME_BYTES_MIN, Limit, MEGABYTE};
use tollmesh_program::http_client;
use url::Url;
use url::form_urlencoded::Serializer;

use super::balance_key::BalanceKey;
use super::error::{Error, REPLY_BYTES_MAX};
use super::purchase::{Client, READ_TIMEOUT, limit_for};
use super::request::{Receipt, Reply, Request};

const NOTICE: &str = r#"{"type":"session_expired""#;

type Socket = WebSocketStream<reqwest::Upgraded>;

/// What to buy. Whatever is not set is the gateway's default: `hybrid`, 5 minutes, 50 MB, request messages.
#[derive(Clone, Default)]
pub struct SessionRequest {
    parameters: Vec<(&'static str, String)>,
    headers: HeaderMap,
    upstream_headers: HeaderMap,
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

    /// Relays to this `ws` or `wss` URL. On a key, it may also be a target's route, such as `/t/api/feed`.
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

    /// Adds a header to the handshake with the relay's upstream, such as `X-API-Key` or `Origin`.
    #[must_use]
    pub fn upstream_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.upstream_headers.append(name, value);
        self
    }

    fn query(&self) -> String {
        Serializer::new(String::new()).extend_pairs(&self.parameters).finish()
    }

    /// The target's route, if that is what it relays to.
    fn route(&self) -> Option<&str> {
        self.parameters
            .iter()
            .find(|(name, value)| *name == "target" && value.starts_with("/t/"))
            .map(|(_, route)| &**route)
    }

    /// A target's route takes its terms as headers, and passes the upstream's on under their own names.
    fn handshake_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        let prefixed = |prefix: &str, name: &str| HeaderName::try_from(format!("{prefix}{name}")).ok();
        let is_route = self.route().is_some();
        for (name, value) in &self.upstream_headers {
            if let Some(name) = prefixed(if is_route { "" } else { "x-upstream-" }, name.as_str()) {
                headers.append(name, value.clone());
            }
        }
        for (name, value) in self.parameters.iter().filter(|(name, _)| is_route && *name != "target") {
            headers.extend(prefixed("x-tollmesh-", name).zip(HeaderValue::try_from(value).ok()));
        }
        headers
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
    /// Whether its time, its data or its key has run out.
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
    /// It is empty on a target's route.
    pub id: String,
    /// A node's id, or `local`.
    pub served_by: String,
    /// The most that it can cost. What it does not use is credited.
    pub cost: Usd,
    /// `None` if a balance paid.
    pub receipt: Option<Receipt>,
    /// What a balance paid, as in [`Reply::balance_cost`].
    pub balance_cost: Option<Usd>,
    /// The subprotocol that was picked.
    pub protocol: Option<String>,
    began: Instant,
    bought: (Option<Duration>, Option<u64>),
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

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Start {
    session_id: String,
    #[serde(rename = "served_by")]
    served_by: String,
    limits: Limits,
    pricing: Pricing,
}

#[derive(Default, Deserialize)]
struct Limits {
    #[serde(rename = "timeSeconds")]
    seconds: Option<f64>,
    #[serde(rename = "dataMB")]
    megabytes: Option<f64>,
}

#[derive(Default, Deserialize)]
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
        let route = format!("/ws?{}", request.query());
        let mut purchase = Request::to_gateway(Method::GET, gateway, &route);
        if let Some(most) = request.headers.get(MAX_USD) {
            purchase.headers.insert(MAX_USD, most.clone());
        }
        let bought = self.send(&purchase).await?;
        // Not its `connect_url`: the token goes back only to where it came from.
        let route = format!("/ws-connect?token={}", super::balance::answer::<Issued>(&bought)?.token);
        let opened = Session::open(gateway, &route, request.handshake_headers(), true).await;
        let session = opened.map_err(|failure| match failure {
            OpenError::Refused(_, why) | OpenError::Broken(why) => Error::NotOpened(why),
        })?;
        Ok(Session { receipt: bought.receipt, balance_cost: bought.balance_cost, ..session })
    }

    /// Opens a session that `key` pays for as it goes, with no limit of time or data unless `request` names one.
    ///
    /// It ends at `max_price`, or at what is left of the budget. The budget counts all of that as spent.
    pub async fn session_on_key(
        &self,
        gateway: &Url,
        key: &BalanceKey,
        request: &SessionRequest,
    ) -> Result<Session, Error> {
        let mut headers = request.handshake_headers();
        let mut reservation = self.budget.reserve_up_to(limit_for(&headers, self.max_price)?).await?;
        let most = reservation.amount();
        // A target may need `Authorization` for itself.
        let name = if headers.contains_key(AUTHORIZATION) {
            HeaderName::from_static("x-tollmesh-key")
        } else {
            AUTHORIZATION
        };
        headers.insert(name, key.header());
        headers.extend(
            HeaderValue::try_from(most.to_string()).map(|most| (HeaderName::from_static(MAX_USD), most)),
        );
        let connect = format!("/ws-connect?greeting=true&{}", request.query());
        reservation.assume_charged();
        match Session::open(gateway, request.route().unwrap_or(&connect), headers, request.route().is_none())
            .await
        {
            Ok(session) => Ok(Session { cost: most, ..session }),
            Err(OpenError::Broken(why)) => Err(Error::Unreachable(why)),
            Err(OpenError::Refused(status, message)) => {
                reservation.charge(Usd::ZERO);
                let is_unpaid = status == StatusCode::PAYMENT_REQUIRED;
                Err(if is_unpaid { Error::Refused(message) } else { Error::Gateway { status, message } })
            }
        }
    }
}

enum OpenError {
    Refused(StatusCode, String),
    Broken(String),
}

impl From<reqwest::Error> for OpenError {
    fn from(error: reqwest::Error) -> Self {
        Self::Broken(http_client::cause(error))
    }
}

impl Session {
    async fn open(
        gateway: &Url,
        route: &str,
        headers: HeaderMap,
        has_greeting: bool,
    ) -> Result<Self, OpenError> {
        let url = Request::to_gateway(Method::GET, gateway, route).url;
        let opened = timeout(READ_TIMEOUT, Self::shake_hands(url, headers, has_greeting)).await;
        opened.unwrap_or_else(|_| Err(OpenError::Broken("no answer in time".to_owned())))
    }

    async fn shake_hands(url: Url, headers: HeaderMap, has_greeting: bool) -> Result<Self, OpenError> {
        let http = http_client::client_for(&url).http1_only().build()?;
        let call = http.get(url).headers(headers).header(CONNECTION, "Upgrade").header(UPGRADE, "websocket");
        let call = call.header(SEC_WEBSOCKET_VERSION, "13").header(SEC_WEBSOCKET_KEY, generate_key());
        let mut response = call.send().await?;
        let status = response.status();
        if status != StatusCode::SWITCHING_PROTOCOLS {
            let body =
                http_client::read_body(&mut response, 1 << 16).await.ok().flatten().unwrap_or_default();
            let why = Reply::new(status, HeaderMap::new(), body.into()).error_field("error");
            return Err(OpenError::Refused(
                status,
                why.unwrap_or_else(|| format!("the answer was {status}")),
            ));
        }
        let protocol = response.headers().get(SEC_WEBSOCKET_PROTOCOL);
        let protocol = protocol.and_then(|name| name.to_str().ok()).map(str::to_owned);
        let most = Some(REPLY_BYTES_MAX);
        let config = WebSocketConfig::default().max_message_size(most).max_frame_size(most);
        let stream = response.upgrade().await?;
        let mut socket = Socket::from_raw_socket(stream, Role::Client, Some(config)).await;

        let mut start = Start { served_by: "local".to_owned(), ..Start::default() };
        if has_greeting {
            let first = socket.next().await.and_then(Result::ok).map(Frame::into_data).unwrap_or_default();
            start = serde_json::from_slice(&first)
                .map_err(|_| OpenError::Broken("no session_start came".into()))?;
        }
        let time =
            start.limits.seconds.map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default());
        let bytes = start.limits.megabytes.map(|megabytes| (megabytes * MEGABYTE as f64) as u64);
        let (sink, stream) = socket.split();
        Ok(Self {
            id: start.session_id,
            served_by: start.served_by,
            cost: start.pricing.total,
            receipt: None,
            balance_cost: None,
            protocol,
            began: Instant::now(),
            bought: (time, bytes),
            used: AtomicU64::new(0),
            sink: Mutex::new(sink),
            inbox: Mutex::new(Inbox { stream, next: None, closed: None }),
        })
    }

    /// `Duration::MAX` if it has no limit of time.
    pub fn time_left(&self) -> Duration {
        self.bought.0.map_or(Duration::MAX, |time| time.saturating_sub(self.began.elapsed()))
    }

    /// By this side's count of the messages sent and received. `u64::MAX` if it has no limit of data.
    pub fn bytes_left(&self) -> u64 {
        self.bought.1.map_or(u64::MAX, |bytes| bytes.saturating_sub(self.used.load(Relaxed)))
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
                (true, Some(closed)) if closed.is_expiry() && closed.code == 1000 => return Err(closed),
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
        self.used.fetch_add((size as u64).max(FRAME_BYTES_MIN), Relaxed);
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
