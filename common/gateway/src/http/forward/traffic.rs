//! Counting a connection's bytes, both ways together, and pausing it when it has moved all that is paid for.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The work and its supervisor share one task, so a pause needs no waker: the supervisor sees it at once, and polls
/// the work again when it has paid for more.
#[derive(Default)]
pub(super) struct Traffic {
    moved: AtomicU64,
    allowed: AtomicU64,
    is_paused: AtomicBool,
}

impl Traffic {
    pub fn moved(&self) -> u64 {
        self.moved.load(Relaxed)
    }

    pub fn count(&self, bytes: usize) {
        self.moved.fetch_add(bytes as u64, Relaxed);
    }

    /// How many of `wanted` bytes may move now.
    pub fn poll_room(&self, wanted: usize) -> Poll<usize> {
        let room = self.allowed.load(Relaxed).saturating_sub(self.moved());
        if room == 0 {
            self.is_paused.store(true, Relaxed);
            return Poll::Pending;
        }
        Poll::Ready(room.min(wanted as u64) as usize)
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused.load(Relaxed)
    }

    /// `bytes` is the most in all.
    pub fn allow(&self, bytes: u64) {
        self.allowed.store(bytes, Relaxed);
        self.is_paused.store(false, Relaxed);
    }
}

/// A stream whose reads and writes count as [`Traffic`].
pub(super) struct Metered<S>(pub S, pub Arc<Traffic>);

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self(stream, traffic) = self.get_mut();
        let room = ready!(traffic.poll_room(into.remaining()));
        let mut part = ReadBuf::new(into.initialize_unfilled_to(room));
        ready!(Pin::new(stream).poll_read(context, &mut part))?;
        let count = part.filled().len();
        into.advance(count);
        traffic.count(count);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self(stream, traffic) = self.get_mut();
        let room = ready!(traffic.poll_room(bytes.len()));
        Pin::new(stream).poll_write(context, &bytes[..room]).map_ok(|count| {
            traffic.count(count);
            count
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
