//! Upstream connections, kept for reuse. Unlike a library's pool, this one never resends anything.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, USER_AGENT};
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::either::Either;
use tollmesh_core::digest::FastMap;
use tollmesh_core::outbound::{Origin, Outbound};
use tollmesh_core::run::RunId;
use tollmesh_engine::{EngineError, FetchError};

use super::describe::describe;
use super::dial::{Alpn, Dialer};
use super::early_reply::EarlyReply;
use super::upload::Upload;

/// An upstream may have closed an idle connection without our knowing yet. A read can be sent again then.
const IDLE_FOR_WRITES: Duration = Duration::from_secs(1);
const IDLE_MAX: Duration = Duration::from_secs(30);
const IDLE_CONNECTIONS_MAX: usize = 1024;
/// Servers allow about 100 streams on an HTTP/2 connection. Past their limit, a request would wait for others to end.
const STREAMS_MAX: usize = 32;
/// What one HTTP/2 reply may have in transit or unread.
pub(super) const STREAM_WINDOW: usize = 1 << 20;
const HEAD_BYTES_MAX: usize = 128 * 1024;
const HEADERS_MAX: usize = 1000;
const AGENT: HeaderValue = HeaderValue::from_static(concat!("tollmesh/", env!("CARGO_PKG_VERSION")));

type RequestBody = http_body_util::Either<Full<Bytes>, Upload>;

enum Sender {
    Http1(http1::SendRequest<RequestBody>),
    /// The `Arc` counts those who share it.
    Http2(http2::SendRequest<RequestBody>, Arc<()>),
}

/// The runs whose requests are about to go down a sealed connection, of which its node has not been told yet.
pub type JobNotices = Arc<Mutex<Vec<RunId>>>;

pub(super) struct Connection {
    sender: Sender,
    authority: HeaderValue,
    idle_since: Instant,
    /// Present if it runs through a node.
    pub notices: Option<JobNotices>,
}

pub(super) enum SendError {
    /// Not a byte was written.
    Unsent(String),
    Failed(String),
}

impl Connection {
    /// An `upload` takes the place of the request's own body.
    pub async fn send(
        &mut self,
        outbound: &Outbound,
        upload: Option<&Upload>,
        adds_user_agent: bool,
    ) -> Result<Response<Incoming>, SendError> {
        let body = match upload {
            Some(upload) => RequestBody::Right(upload.clone()),
            None => RequestBody::Left(Full::new(outbound.body.clone())),
        };
        let length = body.size_hint().exact();
        let mut request = Request::new(body);
        *request.method_mut() = outbound.method.clone();
        let headers = request.headers_mut();
        if matches!(self.sender, Sender::Http1(_)) {
            headers.insert(HOST, self.authority.clone());
        }
        for (name, value) in &outbound.headers {
            headers.append(name, value.clone());
        }
        if adds_user_agent {
            headers.entry(USER_AGENT).or_insert(AGENT);
        }
        match length {
            Some(0) if !matches!(outbound.method, Method::POST | Method::PUT | Method::PATCH) => {}
            Some(length) => drop(headers.insert(CONTENT_LENGTH, length.into())),
            // hyper would take a GET of unknown length for one that has no body.
            None if matches!(self.sender, Sender::Http1(_)) => {
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            None => {}
        }

        let path = outbound.target.path.clone();
        let unsent = |error: &dyn std::error::Error| SendError::Unsent(describe(error));
        let sent = match &mut self.sender {
            Sender::Http1(sender) => {
                *request.uri_mut() = path.into();
                sender.ready().await.map_err(|error| unsent(&error))?;
                sender.try_send_request(request).await
            }
            Sender::Http2(sender, _) => {
                let uri =
                    Uri::builder().scheme("https").authority(self.authority.as_bytes()).path_and_query(path);
                *request.uri_mut() = uri.build().map_err(|error| unsent(&error))?;
                sender.try_send_request(request).await
            }
        };
        sent.map_err(|mut error| match error.take_message() {
            Some(_) => unsent(&error.into_error()),
            None => SendError::Failed(describe(&error.into_error())),
        })
    }

    fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender, _) => sender.is_closed(),
        }
    }

    /// For one that is in its pool.
    fn has_room(&self) -> bool {
        !self.is_closed()
            && !matches!(&self.sender, Sender::Http2(_, users) if Arc::strong_count(users) > STREAMS_MAX)
    }
}

#[derive(Default)]
struct Idle {
    /// The most recently used last.
    by_origin: FastMap<Origin, Vec<Connection>>,
    count: usize,
}

pub struct Pool {
    idle: Mutex<Idle>,
    idle_max: usize,
}

impl Pool {
    /// Its owner calls [`Self::close_old`] every few seconds.
    pub fn new(idle_max: usize) -> Self {
        Self { idle: Mutex::default(), idle_max }
    }

    pub fn close_all(&self) {
        *self.idle.lock() = Idle::default();
    }

    pub(super) fn start() -> Arc<Self> {
        let pool = Arc::new(Self::new(IDLE_CONNECTIONS_MAX));
        let weak = Arc::downgrade(&pool);
        tokio::spawn(async move {
            while let Some(pool) = weak.upgrade() {
                pool.close_old();
                drop(pool);
                tokio::time::sleep(IDLE_MAX / 6).await;
            }
        });
        pool
    }

    pub fn close_old(&self) {
        let mut idle = self.idle.lock();
        idle.by_origin.retain(|_, connections| {
            connections
                .retain(|connection| connection.idle_since.elapsed() < IDLE_MAX && !connection.is_closed());
            !connections.is_empty()
        });
        idle.count = idle.by_origin.values().map(Vec::len).sum();
    }

    pub(super) fn take(&self, origin: &Origin, safe: bool) -> Option<Connection> {
        let Idle { by_origin, count } = &mut *self.idle.lock();
        let connections = by_origin.get_mut(origin)?;
        while connections.pop_if(|last| last.is_closed()).is_some() {
            *count -= 1;
        }
        let place = connections.iter().rposition(Connection::has_room)?;
        let last =
            Some(&connections[place]).filter(|last| safe || last.idle_since.elapsed() < IDLE_FOR_WRITES)?;
        if let Sender::Http2(shared, users) = &last.sender {
            return Some(Connection {
                sender: Sender::Http2(shared.clone(), users.clone()),
                authority: last.authority.clone(),
                notices: last.notices.clone(),
                ..*last
            });
        }
        *count -= 1;
        Some(connections.remove(place))
    }

    /// Takes back a connection whose reply was read to its end.
    pub(super) fn put(&self, origin: &Origin, mut connection: Connection) {
        connection.idle_since = Instant::now();
        let Idle { by_origin, count } = &mut *self.idle.lock();
        if let (Sender::Http2(_, users), Some(connections)) = (&connection.sender, by_origin.get_mut(origin))
        {
            let is_same = |pooled: &Connection| matches!(&pooled.sender, Sender::Http2(_, its) if Arc::ptr_eq(its, users));
            if let Some(place) = connections.iter().rposition(is_same) {
                connections.remove(place);
                return connections.push(connection);
            }
        }
        match by_origin.get_mut(origin) {
            _ if *count >= self.idle_max => return,
            Some(connections) => connections.push(connection),
            None => drop(by_origin.insert(origin.clone(), vec![connection])),
        }
        *count += 1;
    }
}

/// For an error of the [`Dialer`].
pub(super) fn unreachable(failure: EngineError) -> FetchError {
    match failure {
        EngineError::Unreachable(why) => FetchError::Unreachable(why),
        other => FetchError::Unreachable(other.to_string()),
    }
}

impl Connection {
    pub async fn direct(dialer: &Dialer, origin: &Origin) -> Result<Self, FetchError> {
        let stream = dialer.connect(origin, Alpn::Http1Or2).await.map_err(unreachable)?;
        let is_http2 =
            matches!(&stream, Either::Right(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2"));
        Self::over(stream, is_http2, origin).await
    }

    pub async fn over<S>(stream: S, is_http2: bool, origin: &Origin) -> Result<Self, FetchError>
    where
        S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let unreachable = |error: hyper::Error| FetchError::Unreachable(describe(&error));
        let sender = if is_http2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            // The connection has room for every stream's window, so stalled replies hold up no other.
            builder
                .max_header_list_size(HEAD_BYTES_MAX as u32)
                .initial_stream_window_size(STREAM_WINDOW as u32)
                .initial_connection_window_size((2 * STREAMS_MAX * STREAM_WINDOW) as u32);
            let (sender, driver) = builder.handshake(TokioIo::new(stream)).await.map_err(unreachable)?;
            tokio::spawn(driver);
            Sender::Http2(sender, Arc::default())
        } else {
            let mut builder = http1::Builder::new();
            builder.max_buf_size(HEAD_BYTES_MAX).max_headers(HEADERS_MAX);
            builder.allow_obsolete_multiline_headers_in_responses(true);
            let (sender, driver) =
                builder.handshake(TokioIo::new(EarlyReply(stream))).await.map_err(unreachable)?;
            tokio::spawn(driver);
            Sender::Http1(sender)
        };
        let authority =
            origin.authority().try_into().map_err(|error| FetchError::Unreachable(describe(&error)))?;
        Ok(Self { sender, authority, idle_since: Instant::now(), notices: None })
    }
}
