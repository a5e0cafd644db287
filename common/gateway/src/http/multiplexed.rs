//! A caller's HTTP/2 connection, and the limits on its life.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::Request;
use http::header::HOST;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::front::{Caller, Front};
use super::server::HEAD_BYTES_MAX;
use super::watchdog::reading;
use super::wire::Socket;

const STREAMS_MAX: u32 = 128;
/// A busy connection is then asked to end, and has [`LAST_STREAMS`] more, which is longer than a target's stream.
const LIFE: Duration = Duration::from_secs(3600);
const LAST_STREAMS: Duration = Duration::from_secs(900);
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// When the connection will have been idle for too long. Each request that is being answered holds a clone.
type IdleAt = Arc<Mutex<Instant>>;

struct Answering {
    idle_at: IdleAt,
    patience: Duration,
}

impl Drop for Answering {
    fn drop(&mut self) {
        let mut idle_at = self.idle_at.lock();
        *idle_at = (*idle_at).max(Instant::now() + self.patience);
    }
}

pub(super) async fn serve(front: Arc<Front>, stream: Socket, caller: Caller) {
    let (began, patience) = (Instant::now(), front.gateway.base.limits().header_timeout);
    let (idle_at, stopping) =
        (IdleAt::new(Mutex::new(began + patience)), front.gateway.engine.stopping.clone());
    let service = service_fn(|mut request: Request<Incoming>| {
        let (front, mut answering) = (front.clone(), Answering { idle_at: idle_at.clone(), patience });
        async move {
            if let Some(Ok(host)) = request.uri().authority().map(|authority| authority.as_str().parse()) {
                request.headers_mut().insert(HOST, host);
            }
            let response = front.answer(request, caller).await;
            if let Some(size) = response.body().size_hint().exact() {
                answering.patience += reading(size);
                return Ok::<_, Infallible>(response);
            }
            Ok(response.map(|body| Body::new(body.map_frame(move |frame| (&answering, frame).1))))
        }
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .auto_date_header(false)
        .max_concurrent_streams(STREAMS_MAX)
        .max_header_list_size(HEAD_BYTES_MAX as u32);
    builder.timer(TokioTimer::new()).keep_alive_interval(patience).keep_alive_timeout(patience);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let is_idle = || Arc::strong_count(&idle_at) == 1 && *idle_at.lock() <= Instant::now();
    while !is_idle() && began.elapsed() < LIFE && !stopping.is_cancelled() {
        tokio::select! {
            _ = connection.as_mut() => return,
            () = sleep(LOOK_EVERY) => {}
        }
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(if is_idle() { LOOK_EVERY } else { LAST_STREAMS }, connection).await;
}
