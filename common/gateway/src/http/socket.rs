//! A caller's socket, as hyper sees it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::watchdog::Watchdog;

/// Bounds a request's head; 431 past it.
pub(super) const HEAD_BYTES_MAX: usize = 64 * 1024;

/// Up to this size, copying a head and a body together costs less than the kernel's vectored write.
const JOINED_BYTES_MAX: usize = 2048;

const LINGER_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(crate) struct ClientSocket {
    pub stream: Socket,
    /// The start of a request, which hyper had read before it was put away.
    pub(super) unread: Vec<u8>,
    pub(super) watchdog: Arc<Watchdog>,
}

impl ClientSocket {
    pub fn tcp(&self) -> &TcpStream {
        match &self.stream {
            Either::Left(tcp) => tcp,
            Either::Right(tls) => tls.get_ref().0,
        }
    }

    pub(super) async fn readable(&self) -> io::Result<()> {
        self.tcp().readable().await
    }

    /// A lingering close: drops what the caller still sends, until it hangs up or falls silent. To close with bytes
    /// unread would reset the connection, and a caller that is still uploading would never see why it was refused.
    pub(super) async fn linger(&self) {
        while matches!(tokio::time::timeout(LINGER_TIMEOUT, self.readable()).await, Ok(Ok(()))) {
            // Read apart from the match, or the buffer would be part of this future.
            let read = self.tcp().try_read(&mut [0; 32 * 1024]);
            match read {
                Ok(1..) => tokio::task::coop::consume_budget().await,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => return,
            }
        }
    }

    fn noted<T>(&self, written: Poll<T>) -> Poll<T> {
        self.watchdog.note_write(written.is_pending());
        written
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(context, into);
        }
        let count = self.unread.len().min(into.remaining());
        into.put_slice(self.unread.drain(..count).as_slice());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.noted(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if parts.iter().map(|part| part.len()).sum::<usize>() > JOINED_BYTES_MAX {
            let written = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
            return self.noted(written);
        }
        let mut joined = [std::mem::MaybeUninit::uninit(); JOINED_BYTES_MAX];
        let mut joined = ReadBuf::uninit(&mut joined);
        parts.iter().for_each(|part| joined.put_slice(part));
        self.poll_write(context, joined.filled())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(context);
        self.noted(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
