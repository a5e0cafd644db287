//! Sending and receiving on one stream of a link.

use std::future::poll_fn;

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use tollmesh_core::body::BodyBuffer;

/// A message of up to one frame is copied together, and queued without waiting.
const SMALL_BYTES: usize = 16 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("its link was lost")]
    Lost,
    #[error("its message is over the limit")]
    TooLong,
}

impl From<h2::Error> for StreamError {
    fn from(_: h2::Error) -> Self {
        Self::Lost
    }
}

/// Sends a head and a body, and ends the stream.
pub async fn send_message(
    stream: &mut SendStream<Bytes>,
    mut head: Vec<u8>,
    body: Bytes,
) -> Result<(), StreamError> {
    if body.len() <= SMALL_BYTES {
        head.extend_from_slice(&body);
        return Ok(stream.send_data(head.into(), true)?);
    }
    stream.send_data(head.into(), false)?;
    send(stream, body).await?;
    Ok(stream.send_data(Bytes::new(), true)?)
}

/// Sends no faster than the other side reads.
pub async fn send(stream: &mut SendStream<Bytes>, mut bytes: Bytes) -> Result<(), StreamError> {
    while !bytes.is_empty() {
        stream.reserve_capacity(bytes.len());
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context)).await.ok_or(StreamError::Lost)??;
        }
        let piece = bytes.split_to(stream.capacity().min(bytes.len()));
        stream.send_data(piece, false)?;
    }
    Ok(())
}

/// The next piece of a stream, of which `left` bytes may still come.
pub async fn next_piece(stream: &mut RecvStream, left: &mut u64) -> Result<Option<Bytes>, StreamError> {
    let Some(piece) = stream.data().await.transpose()? else { return Ok(None) };
    *left = left.checked_sub(piece.len() as u64).ok_or(StreamError::TooLong)?;
    stream.flow_control().release_capacity(piece.len())?;
    Ok(Some(piece))
}

/// Reads a stream to its end.
pub async fn receive(mut stream: RecvStream, mut limit: u64) -> Result<Bytes, StreamError> {
    let mut buffer = BodyBuffer::default();
    while let Some(piece) = next_piece(&mut stream, &mut limit).await? {
        buffer.push(piece);
    }
    Ok(buffer.into_bytes())
}
