//! Gathers many streams' frames into one write.
//!
//! h2 flushes after each frame that has a body, which would cost every job a TLS record and a system
//! call. So a flush only asks for one more poll, and the bytes leave when h2 begins that poll by
//! reading. By then the other tasks that were ready have added their frames.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) const GATHERED_BYTES_MAX: usize = 96 * 1024;
/// A write that fills a TLS record gains nothing from waiting, and is not worth a copy.
const UNGATHERED_BYTES_MIN: usize = 16 * 1024;

pub struct Cork<S> {
    inner: S,
    buffer: BytesMut,
    state: State,
    was_heard: Arc<AtomicBool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Flushed,
    Gathering,
    /// A poll is on its way, by our own wake or by the socket's.
    Due,
}

impl<S: AsyncWrite + Unpin> Cork<S> {
    /// It sets `was_heard` at each read.
    pub(super) fn new(inner: S, was_heard: Arc<AtomicBool>) -> Self {
        Self { inner, buffer: BytesMut::new(), state: State::Gathering, was_heard }
    }

    fn poll_drain(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.state == State::Flushed {
            return Poll::Ready(Ok(()));
        }
        self.state = State::Due;
        while !self.buffer.is_empty() {
            match ready!(Pin::new(&mut self.inner).poll_write(context, &self.buffer))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.buffer.advance(written),
            }
        }
        // Most links are idle most of the time, and should hold no buffer.
        self.buffer = BytesMut::new();
        ready!(Pin::new(&mut self.inner).poll_flush(context))?;
        self.state = State::Flushed;
        Poll::Ready(Ok(()))
    }

    /// Writes what was gathered, and then some of `bytes`.
    fn poll_write_through(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            let (gathered, parts) = (self.buffer.len(), [IoSlice::new(&self.buffer), IoSlice::new(bytes)]);
            let written = ready!(Pin::new(&mut self.inner).poll_write_vectored(context, &parts))?;
            self.buffer.advance(written.min(gathered));
            if written == 0 || written > gathered {
                return Poll::Ready(Ok(written.saturating_sub(gathered)));
            }
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Cork<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Reading goes on while the write waits, or two sides with full buffers would wait for each other.
        let _pending = self.poll_drain(context)?;
        ready!(Pin::new(&mut self.inner).poll_read(context, buffer))?;
        self.was_heard.store(true, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Cork<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = if bytes.len() >= UNGATHERED_BYTES_MIN {
            ready!(self.poll_write_through(context, bytes))?
        } else {
            if self.buffer.len() >= GATHERED_BYTES_MAX {
                ready!(self.poll_drain(context))?;
            }
            self.buffer.extend_from_slice(bytes);
            bytes.len()
        };
        if self.state == State::Flushed {
            self.state = State::Gathering;
        }
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.state == State::Gathering {
            self.state = State::Due;
            context.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(context))?;
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
