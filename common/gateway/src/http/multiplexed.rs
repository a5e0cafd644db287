//! A caller's HTTP/2 connection, and the limits on its life.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Poll, ready};
use std::time::Duration;

use axum::body::Body;
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::future::{self, Either};
use futures_util::stream::poll_fn;
use http::header::HOST;
use http::{Method, Request};
use http_body_util::StreamBody;
use hyper::body::{Body as _, Frame, Incoming};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tollmesh_core::shares::{Eviction, Permit};

use super::forward::ConnectionGuard;
use super::middleware::{Caller, Middleware};
use super::responses::Responses;
use super::socket::{HEAD_BYTES_MAX, Socket};
use super::stream_memory::{SEND_BUFFER_BYTES, StreamMemory};
use super::watchdog::reading;
use crate::error::ApiError;

const STREAMS_MAX: u32 = 128;
/// A busy connection is then asked to end, and has [`DRAIN_TIMEOUT`] more, which is longer than a target's stream.
const LIFETIME_MAX: Duration = Duration::from_secs(3600);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(900);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A stream whose caller has read nothing for this long counts as idle.
const STALLED_AFTER: Duration = Duration::from_secs(10);

/// When the connection will have been idle for too long. Each request that is being answered holds a clone.
type IdleAt = Arc<Mutex<Instant>>;

/// One request that is being answered.
#[derive(Default)]
struct Stream {
    /// Only its busy mark is used. The connection may be evicted while none of its streams is busy.
    work: Arc<Eviction>,
    /// While a frame of the response waits for its caller: since when, and how many bytes there have been.
    unread: Mutex<(Option<Instant>, u64)>,
}

impl Stream {
    fn is_busy(&self) -> bool {
        self.work.is_busy() && self.unread.lock().0.is_none_or(|since| since.elapsed() < STALLED_AFTER)
    }

    fn is_too_slow(&self, time_limit: Duration) -> bool {
        let (since, bytes) = *self.unread.lock();
        since.is_some_and(|since| since.elapsed() > time_limit + reading(bytes))
    }
}

#[derive(Clone)]
struct Answering {
    idle_at: IdleAt,
    time_limit: Duration,
    stream: Arc<Stream>,
}

impl Answering {
    fn watch(self, mut body: Body) -> Body {
        // Its first frame may have to wait until the caller has read those of other streams.
        self.stream.unread.lock().0 = Some(Instant::now());
        Body::new(StreamBody::new(poll_fn(move |context| {
            self.stream.unread.lock().0 = None;
            let frame = ready!(Pin::new(&mut body).poll_frame(context));
            let size = frame.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum::<usize>();
            let mut unread = self.stream.unread.lock();
            *unread = (Some(Instant::now()), unread.1 + size as u64);
            Poll::Ready(frame)
        })))
    }
}

impl Drop for Answering {
    fn drop(&mut self) {
        let mut idle_at = self.idle_at.lock();
        *idle_at = (*idle_at).max(Instant::now() + self.time_limit);
    }
}

pub(super) async fn serve(
    middleware: Arc<Middleware>,
    stream: Socket,
    caller: Caller<'static>,
    eviction: &Eviction,
    buffers: Permit,
    time_limit: Duration,
    responses: &Responses,
) {
    let (began, _active) = (Instant::now(), responses.token());
    let idle_at = IdleAt::new(Mutex::new(began + time_limit));
    let streams = Mutex::<Vec<Weak<Stream>>>::default();
    let memory = StreamMemory::new(buffers);
    let set_busy = |is_busy| [eviction, &memory.eviction].iter().for_each(|work| work.set_busy(is_busy));
    let service = service_fn(|mut request: Request<Incoming>| {
        let (memory, reserved) = (memory.clone(), memory.admit(&request));
        let reserved = match reserved {
            Ok(reserved) => Arc::new(reserved),
            Err(limit) => {
                let refusal = ApiError::from(limit).into_response().map(|body| memory.count(body, None));
                return Either::Left(future::ok(refusal));
            }
        };
        set_busy(true);
        let stream = Arc::<Stream>::default();
        stream.work.set_busy(true);
        streams.lock().push(Arc::downgrade(&stream));
        let (middleware, mut answering) =
            (middleware.clone(), Answering { idle_at: idle_at.clone(), time_limit, stream });
        if request.method() == Method::CONNECT {
            request.extensions_mut().insert(ConnectionGuard(Arc::new((answering.clone(), reserved.clone()))));
        }
        // Boxed, so that a stream which was refused, or has been answered, is small.
        Either::Right(Box::pin(async move {
            if let Some(Ok(host)) = request.uri().authority().map(|authority| authority.as_str().parse()) {
                request.headers_mut().insert(HOST, host);
            }
            let caller = Caller { connection: Some(&answering.stream.work), ..caller };
            let mut response = middleware.answer(request, caller).await;
            match response.body().size_hint().exact() {
                Some(size) => answering.time_limit += reading(size),
                None => response = response.map(|body| answering.watch(body)),
            }
            Ok::<_, Infallible>(response.map(|body| memory.count(body, Some(reserved))))
        }))
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .auto_date_header(false)
        .max_concurrent_streams(STREAMS_MAX)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .max_header_list_size(HEAD_BYTES_MAX as u32);
    builder.timer(TokioTimer::new()).keep_alive_interval(time_limit).keep_alive_timeout(time_limit);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let is_idle = || Arc::strong_count(&idle_at) == 1 && *idle_at.lock() <= Instant::now();
    while !is_idle() && began.elapsed() < LIFETIME_MAX && !responses.are_finishing() {
        streams.lock().retain(|stream| stream.strong_count() > 0);
        let open: Vec<_> = streams.lock().iter().filter_map(Weak::upgrade).collect();
        if !open.is_empty() && open.iter().all(|stream| stream.is_too_slow(time_limit)) {
            return;
        }
        set_busy(open.into_iter().any(|stream| stream.is_busy()));
        tokio::select! {
                    _ = connection.as_mut() => return,
        () = memory.eviction.displaced() => return,
                    () = sleep(POLL_INTERVAL) => {}
                }
    }
    connection.as_mut().graceful_shutdown();
    // A caller that never acknowledges the shutdown must not hold up a stop.
    let is_quiet = is_idle() || (responses.are_finishing() && Arc::strong_count(&idle_at) == 1);
    tokio::select! {
        _ = timeout(if is_quiet { POLL_INTERVAL } else { DRAIN_TIMEOUT }, connection) => {}
        () = memory.eviction.displaced() => {}
    }
}
