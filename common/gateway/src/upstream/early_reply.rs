//! Reading the reply of an upstream that answers before it has read a request's body, and closes.
//!
//! Our next write then fails, and the HTTP client would give up without reading the answer that has come.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Drops what is written once the other side has closed. The reads that follow give its answer, or else the error.
pub(crate) struct EarlyReply<S>(pub S);

fn unless_closed<T>(written: Poll<io::Result<T>>, dropped: T) -> Poll<io::Result<T>> {
    written.map(|result| match result {
        Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
            Ok(dropped)
        }
        other => other,
    })
}

impl<S: AsyncRead + Unpin> AsyncRead for EarlyReply<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EarlyReply<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        unless_closed(Pin::new(&mut self.0).poll_write(context, bytes), bytes.len())
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // A request with no body is one part, and the kernel's plain write is the quicker.
        if let [only] = parts {
            return self.poll_write(context, only);
        }
        let length = parts.iter().map(|part| part.len()).sum();
        unless_closed(Pin::new(&mut self.0).poll_write_vectored(context, parts), length)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        unless_closed(Pin::new(&mut self.0).poll_flush(context), ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
