//! Reading a request's body within its limits of size and time.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use hyper::body::Body;
use tollmesh_core::body::BodyBuffer;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_engine::{MemoryBudget, MemoryPermit};

use crate::error::ApiError;

#[derive(Clone)]
pub struct BodyReader {
    pub(crate) memory: Arc<MemoryBudget>,
    pub(crate) limits: Reloadable<Limits>,
}

impl BodyReader {
    /// `limit` is in bytes. What is read counts against the memory budget, until the permit is dropped.
    pub async fn read<B>(&self, body: B, limit: u64) -> Result<(Bytes, MemoryPermit), ApiError>
    where
        B: Body<Data = Bytes> + Unpin,
    {
        let mut memory = self.memory.permit();
        let bytes = self.read_into(body, limit, &mut memory).await?;
        Ok((bytes, memory))
    }

    /// Reads and drops a body, for at most `limits.header_timeout`. Many clients read no answer until they have
    /// sent all, and would lose it if we closed first.
    pub(super) async fn discard<B: Body + Unpin>(&self, mut body: B) {
        let reading = async { while body.frame().await.is_some_and(|frame| frame.is_ok()) {} };
        let _ = tokio::time::timeout(self.limits.get().header_timeout, reading).await;
    }

    async fn read_into<B>(
        &self,
        mut body: B,
        limit: u64,
        memory: &mut MemoryPermit,
    ) -> Result<Bytes, ApiError>
    where
        B: Body<Data = Bytes> + Unpin,
    {
        let mut whole = pin!(async {
            let mut buffer = BodyBuffer::default();
            let mut refusal = (body.size_hint().lower() > limit).then_some(ApiError::RequestTooLarge(limit));
            // Closing on a caller that is still sending can cost it the answer, so a refused body is read
            // and dropped, up to a point.
            let mut to_drop = limit.saturating_mul(2).max(1 << 20);
            while !body.is_end_stream() && (refusal.is_none() || body.size_hint().lower() < to_drop) {
                let Some(frame) = body.frame().await else { break };
                let frame = frame.map_err(|_| ApiError::Invalid("the request's body was cut off".into()))?;
                let Ok(piece) = frame.into_data() else { continue };
                if refusal.is_none() && (buffer.size() + piece.len()) as u64 > limit {
                    refusal = Some(ApiError::RequestTooLarge(limit));
                }
                refusal = refusal.or_else(|| memory.take(piece.len()).err().map(ApiError::from));
                match refusal {
                    None => buffer.push(piece),
                    Some(_) => to_drop = to_drop.saturating_sub(piece.len() as u64),
                }
            }
            refusal.map_or_else(|| Ok(buffer.into_bytes()), Err)
        });
        // A small body comes with its head, and needs no timer.
        if let Some(read) = poll_immediate(whole.as_mut()).await {
            return read;
        }
        let timed = Box::pin(tokio::time::timeout(self.limits.get().header_timeout, whole));
        timed.await.unwrap_or(Err(ApiError::SlowRequest))
    }
}
