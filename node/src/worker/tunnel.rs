//! Carrying one TCP connection for the coordinator: a relay, sealed requests, or a `CONNECT` tunnel. An idle one holds
//! no buffer.

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::time::{sleep, timeout};
use tollmesh_core::outbound::{Origin, Schemes, UpstreamUrl};
use tollmesh_core::run::RunId;
use tollmesh_engine::EngineError;
use tollmesh_gateway::error::ApiError;
use tollmesh_link::{SealedFrame, SealedReader, StreamError, send};

use super::{BANDWIDTH_DELAY_MAX, Responder, Worker, respond, run_of};
use crate::job_log::{LogEntry, line};

const READ_BYTES: usize = 65 * 1024;
/// A connection's bytes are logged this often. A relay's are logged ever less often as it ages.
const LOG_INTERVAL: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TunnelKind {
    Relay,
    Sealed,
    Connect,
}

/// The job that a connection is carrying.
struct Carried<'a> {
    entry: LogEntry<'a>,
    began: Instant,
    last_byte: Instant,
}

struct Connection<'a> {
    worker: &'a Worker,
    kind: TunnelKind,
    origin: Origin,
    job: Mutex<Carried<'a>>,
}

impl Worker {
    pub(super) async fn tunnel(
        self: Arc<Self>,
        kind: TunnelKind,
        request: Request<RecvStream>,
        mut responder: Responder,
    ) -> Result<(), StreamError> {
        let (url, run) = (request.uri().query().unwrap_or_default().to_owned(), run_of(&request));
        let receiving = request.into_body();
        let slot = if kind == TunnelKind::Sealed { &self.sealed } else { &self.tunnels }.try_acquire();
        let connected = match slot {
            Ok(_) => Box::pin(self.connect(kind, &url, run)).await,
            Err(_) => Err(declined("it has no room for another connection")),
        };
        let (connection, mut tcp) = match connected {
            Ok(connected) => connected,
            Err(failure) => {
                let status: StatusCode = failure.status_and_code().0;
                let why = match failure {
                    ApiError::Engine(EngineError::Unreachable(why)) => why,
                    other => other.to_string(),
                };
                return Box::pin(respond(responder, status, why.into(), Bytes::new())).await;
            }
        };
        let mut sending = responder.send_response(Response::new(()), false)?;
        let (from, to) = tcp.split();
        let carrying = async {
            tokio::try_join!(connection.carry_out(receiving, to), connection.carry_back(from, &mut sending))
        };
        tokio::select! {
            biased;
            carried = carrying => carried.map(drop),
            () = connection.keep_logging() => Ok(()),
            () = connection.interrupted() => Err(StreamError::Lost),
        }
    }

    async fn connect(
        &self,
        kind: TunnelKind,
        url: &str,
        run: RunId,
    ) -> Result<(Box<Connection<'_>>, TcpStream), ApiError> {
        let (upstream, began) = (&self.egress.upstream, Instant::now());
        let origin = UpstreamUrl::parse("the target", url, Schemes::Http, upstream.dialer.guard)?.0.origin;
        let logged_as = match kind {
            TunnelKind::Relay => line::RELAY,
            TunnelKind::Sealed if self.is_over_bandwidth() => {
                return Err(declined("it is at its bandwidth limit"));
            }
            TunnelKind::Sealed => line::SEALED,
            TunnelKind::Connect if self.egress.policy.borrow().tunnels => line::TUNNEL,
            TunnelKind::Connect => {
                return Err(declined("it carries no tunnels, since node.tunnels is false"));
            }
        };
        let connecting = async {
            upstream.dialer.check(&origin).await?;
            // A connection that fails has left this address too.
            let entry = self.egress.log.begin(logged_as, run, &origin);
            Ok::<_, EngineError>((entry, upstream.dialer.connect_tcp(&origin).await?))
        };
        let connected = timeout(upstream.limits.get().upstream_timeout, connecting).await;
        let (entry, tcp) =
            connected.map_err(|_| EngineError::Unreachable("no connection was made in time".into()))??;
        let job = Mutex::new(Carried { entry, began, last_byte: began });
        Ok((Box::new(Connection { worker: self, kind, origin, job }), tcp))
    }

    fn is_over_bandwidth(&self) -> bool {
        self.throttle.delay(Instant::now()) > BANDWIDTH_DELAY_MAX
    }
}

fn declined(why: &str) -> ApiError {
    EngineError::NodeUnavailable(why.into()).into()
}

impl Connection<'_> {
    async fn keep_logging(&self) {
        let mut pause = LOG_INTERVAL.0;
        loop {
            sleep(pause).await;
            self.job.lock().entry.write();
            if self.kind != TunnelKind::Sealed {
                pause = (pause * 2).min(LOG_INTERVAL.1);
            }
        }
    }

    /// Ends when the node stops, or a reload forbids this connection. A sealed request is left to finish.
    async fn interrupted(&self) {
        if self.kind == TunnelKind::Sealed {
            return pending().await;
        }
        let forbidden = async {
            let mut policy = self.worker.egress.policy.subscribe();
            while policy.changed().await.is_ok() && Box::pin(self.is_allowed()).await {}
        };
        self.worker.stopping.run_until_cancelled(forbidden).await;
    }

    async fn is_allowed(&self) -> bool {
        let egress = &self.worker.egress;
        let is_off = self.kind == TunnelKind::Connect && !egress.policy.borrow().tunnels;
        !is_off && !matches!(egress.upstream.dialer.check(&self.origin).await, Err(EngineError::Forbidden(_)))
    }

    /// A sealed reply is fetched at full speed, as a plain one is, and later work waits for it. The rest slow down.
    async fn count(&self, sent: usize, received: usize) {
        let (throttle, now) = (&self.worker.throttle, Instant::now());
        {
            let mut job = self.job.lock();
            job.entry.line.sent += sent as u64;
            job.entry.line.received += received as u64;
            job.last_byte = now;
        }
        throttle.spend((sent + received) as u64, now);
        if self.kind != TunnelKind::Sealed && !throttle.delay(now).is_zero() {
            Box::pin(sleep(throttle.delay(now))).await;
        }
    }

    /// Declines by closing the connection. Only a read reuses one, so the coordinator sends it elsewhere.
    async fn begin_next_job(&self, run: RunId) -> Result<(), StreamError> {
        if self.worker.is_over_bandwidth() || !self.is_allowed().await {
            return Err(StreamError::Lost);
        }
        let (mut job, now) = (self.job.lock(), Instant::now());
        self.worker.meter.lock().record(job.last_byte - job.began);
        job.entry.begin_next(run);
        (job.began, job.last_byte) = (now, now);
        Ok(())
    }

    async fn carry_out(&self, mut receiving: RecvStream, mut to: WriteHalf<'_>) -> Result<(), StreamError> {
        let mut reader = (self.kind == TunnelKind::Sealed).then(SealedReader::default);
        while let Some(piece) = receiving.data().await {
            let mut piece = piece?;
            let size = piece.len();
            match &mut reader {
                None => self.write(&mut to, &piece).await?,
                Some(reader) => {
                    while let Some(frame) = reader.read(&mut piece).map_err(|_| StreamError::Lost)? {
                        match frame {
                            SealedFrame::Job(run) => self.begin_next_job(run).await?,
                            SealedFrame::Ciphertext(ciphertext) => self.write(&mut to, &ciphertext).await?,
                        }
                    }
                }
            }
            receiving.flow_control().release_capacity(size)?;
        }
        let _ = to.shutdown().await;
        Ok(())
    }

    async fn write(&self, to: &mut WriteHalf<'_>, bytes: &[u8]) -> Result<(), StreamError> {
        let rest = &bytes[to.try_write(bytes).unwrap_or(0)..];
        if !rest.is_empty() {
            // An upstream that takes no more may still have last words on their way back. One that has
            // stopped reading for good must not keep a tunnel that its coordinator has given up.
            let time_limit = self.worker.egress.upstream.limits.get().upstream_timeout;
            let writing = Box::pin(timeout(time_limit, to.write_all(rest)));
            writing.await.map_err(|_| StreamError::Lost)?.unwrap_or_default();
        }
        self.count(bytes.len(), 0).await;
        Ok(())
    }

    async fn carry_back(
        &self,
        mut from: ReadHalf<'_>,
        sending: &mut SendStream<Bytes>,
    ) -> Result<(), StreamError> {
        loop {
            let reading = poll_fn(|context| match poll_piece(&mut from, context) {
                Poll::Ready(piece) => Poll::Ready(Ok(piece)),
                Poll::Pending => sending.poll_reset(context).map(|_| Err(StreamError::Lost)),
            });
            let piece = reading.await?;
            let size = piece.len();
            if size == 0 {
                return Ok(sending.send_data(Bytes::new(), true)?);
            }
            send(sending, piece).await?;
            self.count(0, size).await;
        }
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        if self.kind == TunnelKind::Sealed {
            let job = self.job.get_mut();
            self.worker.meter.lock().record(job.last_byte - job.began);
        }
    }
}

/// It is empty at the end, and after an error.
fn poll_piece(from: &mut ReadHalf<'_>, context: &mut Context<'_>) -> Poll<Bytes> {
    BUFFER.with_borrow_mut(|buffer| {
        let mut read = ReadBuf::new(buffer);
        let result = ready!(Pin::new(from).poll_read(context, &mut read));
        Poll::Ready(result.map(|()| Bytes::copy_from_slice(read.filled())).unwrap_or_default())
    })
}
