//! Carrying one TCP connection for the coordinator. An idle tunnel holds no buffer.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use http::{Request, Response, StatusCode};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::time::{sleep, timeout};
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_engine::EngineError;
use tollmesh_gateway::error::ApiError;
use tollmesh_link::{StreamError, send};

use super::{Responder, Worker, respond};

const READ_BYTES: usize = 16 * 1024;

impl Worker {
    pub(super) async fn tunnel(
        self: Arc<Self>,
        request: Request<RecvStream>,
        mut responder: Responder,
    ) -> Result<(), StreamError> {
        let (url, receiving) = (request.uri().query().unwrap_or_default().to_owned(), request.into_body());
        let slot = self.tunnels.try_acquire();
        let connected = match slot {
            Ok(_) => Box::pin(self.connect(&url)).await,
            Err(_) => Err(EngineError::NodeUnavailable("it is at max_relays".into()).into()),
        };
        let mut tcp = match connected {
            Ok(tcp) => tcp,
            Err(failure) => {
                let status: StatusCode = failure.status_and_code().0;
                let why = if let ApiError::Engine(EngineError::Unreachable(why)) = failure {
                    why
                } else {
                    failure.to_string()
                };
                return Box::pin(respond(responder, status, why.into(), Bytes::new())).await;
            }
        };
        let mut sending = responder.send_response(Response::new(()), false)?;
        let (from, to) = tcp.split();
        let carrying =
            async { tokio::try_join!(self.carry_out(receiving, to), self.carry_back(from, &mut sending)) };
        self.stopping.run_until_cancelled(carrying).await.ok_or(StreamError::Lost)?.map(drop)
    }

    async fn connect(&self, url: &str) -> Result<TcpStream, ApiError> {
        let dialer = &self.upstream.dialer;
        let (target, _) = UpstreamUrl::parse("the target", url, Schemes::Http, dialer.guard)?;
        let connecting =
            timeout(self.upstream.limits.get().upstream_timeout, dialer.connect_tcp(&target.origin)).await;
        Ok(connecting.map_err(|_| EngineError::Unreachable("no connection was made in time".into()))??)
    }

    async fn pace(&self, bytes: usize) {
        let now = Instant::now();
        self.throttle.spend(bytes as u64, now);
        let delay = self.throttle.delay(now);
        if !delay.is_zero() {
            Box::pin(sleep(delay)).await;
        }
    }

    async fn carry_out(&self, mut receiving: RecvStream, mut to: WriteHalf<'_>) -> Result<(), StreamError> {
        while let Some(piece) = receiving.data().await {
            let piece = piece?;
            // An upstream that takes no more may still have last words on their way back. One that has
            // stopped reading for good must not keep a tunnel that its coordinator has given up.
            let writing =
                Box::pin(timeout(self.upstream.limits.get().upstream_timeout, to.write_all(&piece)));
            writing.await.map_err(|_| StreamError::Lost)?.unwrap_or_default();
            self.pace(piece.len()).await;
            receiving.flow_control().release_capacity(piece.len())?;
        }
        let _ = to.shutdown().await;
        Ok(())
    }

    async fn carry_back(
        &self,
        from: ReadHalf<'_>,
        sending: &mut SendStream<Bytes>,
    ) -> Result<(), StreamError> {
        loop {
            tokio::select! {
                _ = from.readable() => {}
                _ = poll_fn(|context| sending.poll_reset(context)) => return Err(StreamError::Lost),
            }
            let mut piece = Vec::with_capacity(READ_BYTES);
            match from.try_read_buf(&mut piece) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => return Ok(sending.send_data(Bytes::new(), true)?),
                Ok(count) => {
                    send(sending, piece.into_boxed_slice().into()).await?;
                    self.pace(count).await;
                    tokio::task::coop::consume_budget().await;
                }
            }
        }
    }
}
