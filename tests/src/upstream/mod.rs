//! A web server that logs every request and misbehaves on demand. [`routes`] lists what it answers.

mod routes;
pub(crate) mod tls;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::routes::streamed;
pub use self::routes::{Body, response};
use self::tls::Identity;
use crate::{Port, eventually};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    /// HTTP/1.1 in the clear.
    Plain,
    /// HTTP/1.1 over TLS.
    Tls,
    /// HTTP/2 over TLS.
    Http2,
}

/// A request as the upstream got it. It is logged when its head arrives, and its body is added later.
#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    /// The path and query.
    pub target: String,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).and_then(|value| value.to_str().ok())
    }

    fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }
}

/// Writes the body of one answer, which ends when this is dropped.
pub struct Tap {
    sender: mpsc::UnboundedSender<Bytes>,
    unread: Arc<Mutex<Option<mpsc::UnboundedReceiver<Bytes>>>>,
}

impl Tap {
    pub fn write(&self, text: &'static str) {
        self.sender.send(text.into()).expect("the answer is still wanted");
    }

    /// Whether its call has come, and is being answered.
    pub fn is_open(&self) -> bool {
        self.unread.lock().is_none()
    }
}

type Route = Arc<dyn Fn(&Seen) -> Response<Body> + Send + Sync>;

#[derive(Default)]
struct Shared {
    log: Mutex<Vec<Seen>>,
    routes: Mutex<HashMap<String, Route>>,
    holding: watch::Sender<bool>,
    idle_limit: Mutex<Option<Duration>>,
    open_connections: AtomicUsize,
}

pub struct Upstream {
    shared: Arc<Shared>,
    identity: Option<Identity>,
    server: Option<AbortOnDropHandle<()>>,
    port: Port,
}

impl Upstream {
    pub async fn start() -> Self {
        Self::start_over(Transport::Plain).await
    }

    pub async fn start_over(transport: Transport) -> Self {
        let mut upstream = Self::closed();
        upstream.identity = match transport {
            Transport::Plain => None,
            Transport::Tls => Some(Identity::new(b"http/1.1")),
            Transport::Http2 => Some(Identity::new(b"h2")),
        };
        upstream.open().await;
        upstream
    }

    /// One whose port refuses connections until [`Upstream::open`].
    pub fn closed() -> Self {
        Self::closed_on(Port::reserve())
    }

    pub fn closed_on(port: Port) -> Self {
        Self { shared: Arc::default(), identity: None, server: None, port }
    }

    pub async fn open(&mut self) {
        let listener = TcpListener::bind(self.port.address()).await.expect("our reserved port");
        let tls = self.identity.as_ref().map(|identity| identity.acceptor.clone());
        let shared = self.shared.clone();
        self.server = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (stream, _) = listener.accept().await.expect("accepting");
                let _ = stream.set_nodelay(true);
                if shared.idle_limit.lock().is_some() {
                    stream.set_zero_linger().expect("making a close a reset");
                }
                let (shared, tls) = (shared.clone(), tls.clone());
                connections.spawn(async move {
                    match tls {
                        None => serve(shared, stream).await,
                        // A client that distrusts our certificate hangs up, as it should.
                        Some(tls) => {
                            if let Ok(stream) = tls.accept(stream).await {
                                serve(shared, stream).await;
                            }
                        }
                    }
                });
                while connections.try_join_next().is_some() {}
            }
        })));
    }

    /// The URL of `target`, which starts with a slash.
    pub fn url(&self, target: &str) -> String {
        let scheme = if self.identity.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{target}", self.port.address())
    }

    /// The PEM file of the authority behind a TLS upstream's certificate, which is for 127.0.0.1 alone.
    pub fn ca_file(&self) -> &Path {
        self.identity.as_ref().expect("a TLS upstream").ca_file.path()
    }

    /// Answers `path` with a function of the test's own, in place of any built-in route.
    pub fn route(&self, path: &str, answer: impl Fn(&Seen) -> Response<Body> + Send + Sync + 'static) {
        self.shared.routes.lock().insert(path.to_owned(), Arc::new(answer));
    }

    /// Always answers `path` with this.
    pub fn answer(&self, path: &str, status: u16, headers: &[(&'static str, &str)], body: impl Into<Bytes>) {
        let headers: Vec<_> = headers.iter().map(|&(name, value)| (name, value.to_owned())).collect();
        let body = body.into();
        self.route(path, move |_| response(status, &headers, body.clone()));
    }

    /// Answers one call to `path` with a 200 whose body the test writes.
    pub fn tap(&self, path: &str) -> Tap {
        self.tap_with(path, &[])
    }

    /// The same, with these headers.
    pub fn tap_with(&self, path: &str, headers: &[(&'static str, &'static str)]) -> Tap {
        let (sender, pieces) = mpsc::unbounded_channel();
        let pieces = Arc::new(Mutex::new(Some(pieces)));
        let tap = Tap { sender, unread: pieces.clone() };
        let headers: HeaderMap = headers
            .iter()
            .map(|(name, value)| (name.parse().expect("a name"), value.parse().expect("a value")))
            .collect();
        self.route(path, move |_| {
            let mut pieces = pieces.lock().take().expect("a tap is called once");
            let mut response = streamed(futures_util::stream::poll_fn(move |context| {
                pieces.poll_recv(context).map(|piece| piece.map(Ok))
            }));
            *response.headers_mut() = headers.clone();
            response
        });
        tap
    }

    /// Logs requests, but answers none until [`Upstream::release`].
    pub fn hold(&self) {
        self.shared.holding.send_replace(true);
    }

    pub fn release(&self) {
        self.shared.holding.send_replace(false);
    }

    /// Acts like a firewall that forgets idle connections: it says nothing, and resets one on its next use.
    pub fn reset_connections_idle_for(&self, limit: Duration) {
        *self.shared.idle_limit.lock() = Some(limit);
    }

    pub fn log(&self) -> Vec<Seen> {
        self.shared.log.lock().clone()
    }

    pub fn calls(&self) -> usize {
        self.shared.log.lock().len()
    }

    pub fn calls_to(&self, path: &str) -> usize {
        self.shared.log.lock().iter().filter(|seen| seen.path() == path).count()
    }

    pub fn last(&self) -> Seen {
        self.shared.log.lock().last().expect("the upstream was never called").clone()
    }

    pub async fn until_called(&self, times: usize) {
        eventually("the upstream is called", async || self.calls() >= times).await;
    }

    pub fn open_connections(&self) -> usize {
        self.shared.open_connections.load(Ordering::SeqCst)
    }
}

async fn serve(shared: Arc<Shared>, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
    shared.open_connections.fetch_add(1, Ordering::SeqCst);
    let (for_requests, last_use) = (shared.clone(), Mutex::new(None::<Instant>));
    let service = hyper::service::service_fn(move |request| {
        let idle = last_use.lock().replace(Instant::now()).map(|used| used.elapsed());
        let forgotten = idle.zip(*for_requests.idle_limit.lock()).is_some_and(|(idle, limit)| idle >= limit);
        let shared = for_requests.clone();
        async move {
            if forgotten {
                return Err(io::ErrorKind::ConnectionReset.into());
            }
            answer(&shared, request).await
        }
    });
    // Connections break here on purpose, so how one ended says nothing.
    let _ = auto::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), service).await;
    shared.open_connections.fetch_sub(1, Ordering::SeqCst);
}

async fn answer(shared: &Shared, request: Request<Incoming>) -> io::Result<Response<Body>> {
    let (head, body) = request.into_parts();
    let target = head.uri.path_and_query().map(ToString::to_string).unwrap_or_default();
    let mut seen = Seen {
        method: head.method,
        target,
        version: head.version,
        headers: head.headers,
        body: Bytes::new(),
    };
    let index = {
        let mut log = shared.log.lock();
        log.push(seen.clone());
        log.len() - 1
    };
    seen.body = body.collect().await.map_err(io::Error::other)?.to_bytes();
    shared.log.lock()[index].body = seen.body.clone();
    shared.holding.subscribe().wait_for(|holding| !holding).await.map_err(io::Error::other)?;

    let custom = shared.routes.lock().get(seen.path()).cloned();
    match custom {
        Some(route) => Ok(route(&seen)),
        None => routes::built_in(&seen, index + 1).await,
    }
}
