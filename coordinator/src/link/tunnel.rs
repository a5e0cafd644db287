//! A TCP connection that a node makes for us, as one stream of its link.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tollmesh_core::outbound::Origin;
use tollmesh_core::run::RunId;
use tollmesh_engine::EngineError;
use tollmesh_gateway::upstream::JobNotices;
use tollmesh_link::{NOTE_BYTES_MAX, path, receive, sealed_frames};
use tollmesh_program::plain;

use super::{Link, uri};

/// How long a dropped tunnel has to deliver what was written to it.
const LINGER: Duration = Duration::from_secs(5);

/// One in a count of open tunnels.
struct Slot(Arc<AtomicU32>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

pub struct Tunnel {
    /// `None` only while it is being dropped.
    open: Option<(SendStream<Bytes>, RecvStream, Slot)>,
    unread: Bytes,
    /// Present if it carries sealed requests.
    notices: Option<JobNotices>,
}

impl Link {
    /// For a relay or a forward proxy, as `path` says. The caller bounds the time.
    pub async fn tunnel(&self, path: &str, origin: &Origin, run: RunId) -> Result<Tunnel, EngineError> {
        let (before, slot) = (self.tunnels.fetch_add(1, Relaxed), Slot(self.tunnels.clone()));
        if before >= self.terms.max_tunnels {
            return Err(self.unavailable("has no room for another relay"));
        }
        self.connect(path, origin, run, slot).await
    }

    /// For sealed requests, the first of which is `run`'s. It counts in `open`. The caller bounds the time.
    pub async fn sealed_tunnel(
        &self,
        origin: &Origin,
        run: RunId,
        notices: JobNotices,
        open: &Arc<AtomicU32>,
    ) -> Result<Tunnel, EngineError> {
        open.fetch_add(1, Relaxed);
        let mut tunnel = self.connect(path::SEALED, origin, run, Slot(open.clone())).await?;
        tunnel.notices = Some(notices);
        Ok(tunnel)
    }

    pub fn unavailable(&self, why: &str) -> EngineError {
        EngineError::NodeUnavailable(format!("node {} {why}", self.id))
    }

    async fn connect(
        &self,
        path: &str,
        origin: &Origin,
        run: RunId,
        slot: Slot,
    ) -> Result<Tunnel, EngineError> {
        let unavailable = |why: &str| self.unavailable(why);
        let target = format!("{path}?http://{}:{}", origin.host, origin.port).try_into();
        let target =
            target.map_err(|_| EngineError::Unreachable("the target's host cannot be sent".into()))?;
        let (response, sending) =
            self.open(uri(target), Some(run)).ok_or_else(|| unavailable("has lost its link"))?;
        let (head, receiving) = response.await.map_err(|_| unavailable("has lost its link"))?.into_parts();
        if head.status == StatusCode::OK {
            return Ok(Tunnel {
                open: Some((sending, receiving, slot)),
                unread: Bytes::new(),
                notices: None,
            });
        }
        let why = receive(receiving, NOTE_BYTES_MAX as u64).await.unwrap_or_default();
        let why = plain(&String::from_utf8_lossy(&why));
        Err(match head.status {
            StatusCode::FORBIDDEN => EngineError::Forbidden(why),
            StatusCode::BAD_GATEWAY => EngineError::Unreachable(why),
            _ => unavailable(&format!("declined: {why}")),
        })
    }
}

impl Tunnel {
    fn streams(&mut self) -> (&mut SendStream<Bytes>, &mut RecvStream) {
        let (sending, receiving, _) = self.open.as_mut().expect("it is not being dropped");
        (sending, receiving)
    }
}

fn broken(error: h2::Error) -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionReset, error)
}

impl AsyncRead for Tunnel {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            let (_, receiving) = self.streams();
            let Some(piece) = ready!(receiving.poll_data(context)) else { return Poll::Ready(Ok(())) };
            let piece = piece.map_err(broken)?;
            receiving.flow_control().release_capacity(piece.len()).map_err(broken)?;
            self.unread = piece;
        }
        let count = self.unread.len().min(buffer.remaining());
        // An empty remainder of a split would keep the link's read buffer alive.
        let piece = if count == self.unread.len() {
            std::mem::take(&mut self.unread)
        } else {
            self.unread.split_to(count)
        };
        buffer.put_slice(&piece);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tunnel {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if bytes.is_empty() {
            return Poll::Ready(Ok(0));
        }
        let (sending, _) = self.streams();
        sending.reserve_capacity(bytes.len());
        while sending.capacity() == 0 {
            ready!(sending.poll_capacity(context)).ok_or(io::ErrorKind::BrokenPipe)?.map_err(broken)?;
        }
        let count = sending.capacity().min(bytes.len());
        let data = match &self.notices {
            None => Bytes::copy_from_slice(&bytes[..count]),
            Some(notices) => {
                let mut jobs = notices.lock();
                let frames = sealed_frames(&jobs, &bytes[..count]);
                jobs.clear();
                frames
            }
        };
        self.streams().0.send_data(data, false).map_err(broken)?;
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        // It fails only if the stream has ended already.
        let _ = self.streams().0.send_data(Bytes::new(), true);
        Poll::Ready(Ok(()))
    }
}

/// Dropping the stream at once would reset it, and lose its last bytes. That is right for a sealed connection,
/// whose node should stop fetching a reply that nobody reads.
impl Drop for Tunnel {
    fn drop(&mut self) {
        let Some((mut sending, mut receiving, slot)) = self.open.take().filter(|_| self.notices.is_none())
        else {
            return;
        };
        let _ = sending.send_data(Bytes::new(), true);
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(tokio::time::timeout(LINGER, async move {
            while let Some(Ok(_unwanted)) = receiving.data().await {}
            drop((sending, slot));
        }));
    }
}
