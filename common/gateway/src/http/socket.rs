//! A caller's socket, as hyper sees it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::watchdog::Watchdog;

/// Bounds a request's head; 431 past it.
pub(super) const HEAD_BYTES_MAX: usize = 64 * 1024;

/// Up to this size, copying a head and a body together costs less than the kernel's vectored write.
const JOINED_BYTES_MAX: usize = 2048;

pub(crate) type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(crate) struct ClientSocket {
    pub stream: Socket,
    /// The start of a request, which hyper had read before it was put away.
    pub(super) unread: Vec<u8>,
    pub(super) watchdog: Arc<Watchdog>,
}

impl ClientSocket {
    pub(super) async fn readable(&self) -> io::Result<()> {
        match &self.stream {
            Either::Left(tcp) => tcp.readable().await,
            Either::Right(tls) => tls.get_ref().0.readable().await,
        }
    }

    fn noted<T>(&self, written: Poll<T>) -> Poll<T> {
        self.watchdog.is_write_blocked.store(written.is_pending(), Relaxed);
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
