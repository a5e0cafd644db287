//! The proxy's connections, and the calls on them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::header::UPGRADE;
use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_payments::client::{Client, Reply, Request, Usd};
use url::{Position, Url};

use super::charges::ChargeLog;
use super::dial::Dialer;
use super::forward::{Call, Forwarder};
use super::page_guard::may_be_from_page;
use super::relay::{self, Refusal};
use super::routes::Routes;
use crate::fetch::gateway_failure;

/// Further ones wait to be accepted.
const CONNECTIONS_MAX: usize = 1024;
/// A request's body is held whole, since a call may be sent more than once.
const UPLOAD_BYTES_MAX: usize = 64 << 20;
const UPLOADS_BYTES_MAX: usize = 512 << 20;
/// For a request's head, and for each piece of its body.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Proxy {
    pub client: Client,
    pub routes: Routes,
    pub budget: Usd,
    pub charges: ChargeLog,
    dialer: Dialer,
    upload_memory: Arc<Semaphore>,
    /// A call outlives its program's connection, so that its charge is always shown.
    calls: TaskTracker,
    stopping: CancellationToken,
}

impl Proxy {
    pub fn new(client: Client, routes: Routes, budget: Usd, charges: ChargeLog) -> anyhow::Result<Self> {
        let dialer = Dialer::to(&routes.gateway)?;
        let (upload_memory, calls, stopping) =
            (Semaphore::new(UPLOADS_BYTES_MAX).into(), TaskTracker::new(), CancellationToken::new());
        Ok(Self { client, routes, budget, charges, dialer, upload_memory, calls, stopping })
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        while let Ok(place) = places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(self.clone().serve(stream, Arc::new(place)))),
                Err(_) => sleep(PAUSE_AFTER_ERROR).await,
            }
        }
    }

    /// Ends the tunnels, and waits for the calls. Returns how many did not end in time.
    pub async fn drain(&self, patience: Duration) -> usize {
        self.stopping.cancel();
        self.calls.close();
        let _ = timeout(patience, self.calls.wait()).await;
        self.calls.len()
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, place: Arc<OwnedSemaphorePermit>) {
        let _ = stream.set_nodelay(true);
        let service = service_fn(|request| {
            let answering = self.clone().answer(request, place.clone());
            async { Ok::<_, Infallible>(answering.await.unwrap_or_else(Refusal::into_response)) }
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT);
        let _ = builder.serve_connection(TokioIo::new(stream), service).with_upgrades().await;
    }

    async fn answer(
        self: Arc<Self>,
        request: http::Request<Incoming>,
        place: Arc<OwnedSemaphorePermit>,
    ) -> Result<Response, Refusal> {
        if self.stopping.is_cancelled() {
            return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", "the proxy is stopping"));
        }
        let (head, body) = request.into_parts();
        if head
            .headers
            .get(UPGRADE)
            .is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        {
            return Err(invalid("a WebSocket passes only through CONNECT"));
        }
        let Some(authority) = head.uri.authority().cloned() else {
            return self.call_seller(head, body).await;
        };
        let url = Url::parse(&format!("http://{authority}"))
            .map_err(|error| invalid(format!("the URL is wrong: {error}")))?;
        let host = &url[Position::BeforeHost..Position::AfterPort];
        match (head.method == Method::CONNECT, self.routes.is_own(&url)) {
            (true, true) => self.tunnel_to_itself(head).await,
            (true, false) => self.forward(format!("CONNECT {host}"), head, body, place).await,
            _ if head.uri.scheme_str() != Some("http") => {
                Err(invalid("only an http URL can be asked for in full; use CONNECT for https"))
            }
            // The gateway would answer a request for itself, and not forward it.
            (false, is_own) if is_own || url.origin() == self.routes.gateway.origin() => {
                self.call_seller(head, body).await
            }
            (false, _) => {
                self.forward(format!("{} http://{host}{}", head.method, head.uri.path()), head, body, place)
                    .await
            }
        }
    }

    async fn forward(
        self: Arc<Self>,
        name: String,
        head: Parts,
        body: Incoming,
        place: Arc<OwnedSemaphorePermit>,
    ) -> Result<Response, Refusal> {
        let ((body, memory), (answer, answered)) = (self.read_upload(body).await?, oneshot::channel());
        self.calls.clone().spawn(async move {
            let Self { client, routes, dialer, charges, stopping, .. } = &*self;
            let forwarder = Forwarder { client, gateway: &routes.gateway, dialer, charges, stopping };
            forwarder.serve(Call { name, head, body: body.into(), answer }).await;
            drop((place, memory));
        });
        answered.await.map_err(|_| Refusal::internal())
    }

    /// Node.js tunnels every request, also one for a base URL of this proxy.
    async fn tunnel_to_itself(&self, head: Parts) -> Result<Response, Refusal> {
        let mut itself = TcpStream::connect(self.routes.address).await.map_err(|_| Refusal::internal())?;
        tokio::spawn(async move {
            let program = hyper::upgrade::on(http::Request::from_parts(head, ())).await.ok()?;
            tokio::io::copy_bidirectional(&mut TokioIo::new(program), &mut itself).await.ok()
        });
        Ok(Response::default())
    }

    async fn call_seller(self: Arc<Self>, head: Parts, body: Incoming) -> Result<Response, Refusal> {
        if may_be_from_page(&head.headers) {
            let why = "a web page cannot spend through this proxy; a program must call it by a loopback address, and \
                       send no Origin, Referer or browser's User-Agent";
            return Err(Refusal::new(StatusCode::FORBIDDEN, "forbidden_origin", why));
        }
        let (call, mount) = self.routes.resolve(&head.method, &head.uri).ok_or_else(|| {
            let why = "this is a proxy; as a base URL it serves only /t/NAME/…, /proxy and /openapi.json";
            Refusal::new(StatusCode::NOT_FOUND, "not_found", why)
        })?;
        let (body, memory) = self.read_upload(body).await?;
        let name = format!("{} {}", head.method, without_secrets(call.url()));
        let ((sender, parts), (end, ended)) = (mpsc::channel(4), oneshot::channel());
        let call = call.headers(relay::request_headers(&head.headers)).body(body).stream_to(sender);
        self.calls.clone().spawn(async move {
            let result = self.buy(&name, &call).await;
            drop((end.send(result), memory));
        });
        Ok(relay::respond(parts, ended, &mount).await)
    }

    async fn read_upload(
        &self,
        mut body: Incoming,
    ) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), Refusal> {
        let (mut bytes, mut memory) = (Vec::new(), None::<OwnedSemaphorePermit>);
        let late = |_| {
            Refusal::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", "the request's body stopped coming")
        };
        while let Some(frame) = timeout(READ_TIMEOUT, body.frame()).await.map_err(late)? {
            let piece =
                frame.map_err(|_| invalid("the request's body broke off"))?.into_data().unwrap_or_default();
            if bytes.len() + piece.len() > UPLOAD_BYTES_MAX {
                let why = format!(
                    "the request's body is larger than the proxy's limit of {UPLOAD_BYTES_MAX} bytes"
                );
                return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", why));
            }
            let more =
                self.upload_memory.clone().try_acquire_many_owned(piece.len() as u32).map_err(|_| {
                    Refusal::new(
                        StatusCode::SERVICE_UNAVAILABLE,
                        "overloaded",
                        "too many large requests are under way",
                    )
                })?;
            match &mut memory {
                Some(memory) => memory.merge(more),
                None => memory = Some(more),
            }
            bytes.extend_from_slice(&piece);
        }
        Ok((bytes, memory))
    }

    async fn buy(&self, name: &str, call: &Request) -> Result<Reply, Refusal> {
        let result = self.client.send(call).await.map_err(|error| Refusal::of(&error));
        match &result {
            Ok(reply) => {
                let failure = reply.headers.contains_key("x-tollmesh-error").then(|| gateway_failure(reply));
                self.charges.record(name, reply.status.as_u16(), &reply.charge(), failure.as_deref());
            }
            Err(Refusal { status, charge, message, .. }) => {
                self.charges.record(name, status.as_u16(), charge, Some(message))
            }
        }
        result
    }
}

fn invalid(why: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, "invalid_request", why)
}

fn without_secrets(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath])
}
