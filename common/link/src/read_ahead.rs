//! Reads a busy link in large pieces.
//!
//! rustls asks for 4 KiB at a time, which would cost a system call for each. An idle link holds no buffer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

const BUFFER_BYTES: usize = 128 * 1024;

pub struct ReadAhead<S> {
    inner: S,
    /// Present from a read that filled its caller's buffer, until one that finds nothing.
    buffer: Option<BytesMut>,
}

impl<S> ReadAhead<S> {
    pub(super) fn new(inner: S) -> Self {
        Self { inner, buffer: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadAhead<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Some(mut buffer) = self.buffer.take() else {
            ready!(Pin::new(&mut self.inner).poll_read(context, into))?;
            self.buffer = (into.remaining() == 0).then(BytesMut::new);
            return Poll::Ready(Ok(()));
        };
        if buffer.is_empty() {
            buffer.reserve(BUFFER_BYTES);
            ready!(poll_read_buf(Pin::new(&mut self.inner), context, &mut buffer))?;
        }
        let count = buffer.len().min(into.remaining());
        into.put_slice(&buffer[..count]);
        buffer.advance(count);
        self.buffer = Some(buffer);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadAhead<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn bytes_come_in_order_and_the_buffer_goes_once_they_stop() {
        let (mut writer, reader) = duplex(1 << 20);
        let (mut reader, sent) =
            (ReadAhead::new(reader), Vec::from_iter((0..300_000_u32).map(|n| (n % 251) as u8)));
        writer.write_all(&sent).await.unwrap();
        let mut received = vec![0; sent.len()];
        for piece in received.chunks_mut(4096) {
            reader.read_exact(piece).await.unwrap();
        }
        assert_eq!(received, sent);
        assert!(reader.buffer.is_some());
        assert!(reader.read_u8().now_or_never().is_none());
        assert!(reader.buffer.is_none());
    }
}
