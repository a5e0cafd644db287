//! Reading a request's body within its limits of size and time.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use hyper::body::Body;

use crate::budget::Room;
use crate::failure::Failure;
use crate::gateway::Gateway;

/// A body's pieces, copied together only if there are several.
#[derive(Default)]
pub struct Gathered {
    only: Bytes,
    several: Vec<u8>,
}

impl Gathered {
    pub fn size(&self) -> usize {
        self.only.len() + self.several.len()
    }

    pub fn push(&mut self, piece: Bytes) {
        if self.size() == 0 {
            self.only = piece;
        } else {
            self.several.extend_from_slice(&std::mem::take(&mut self.only));
            self.several.extend_from_slice(&piece);
        }
    }

    pub fn into_bytes(self) -> Bytes {
        if self.several.is_empty() { self.only } else { self.several.into() }
    }
}

impl Gateway {
    /// `limit` is in bytes. What is read counts against `room` as it arrives.
    pub async fn read_body<B>(&self, mut body: B, limit: u64, room: &mut Room) -> Result<Bytes, Failure>
    where
        B: Body<Data = Bytes> + Unpin,
    {
        let mut whole = pin!(async {
            let mut gathered = Gathered::default();
            let mut refusal = (body.size_hint().lower() > limit).then_some(Failure::RequestTooLarge(limit));
            // Closing on a caller that is still sending can cost it the answer, so a refused body is read
            // and dropped, up to a point.
            let mut to_drop = limit.saturating_mul(2).max(1 << 20);
            while !body.is_end_stream() && (refusal.is_none() || body.size_hint().lower() < to_drop) {
                let Some(frame) = body.frame().await else { break };
                let frame = frame.map_err(|_| Failure::Invalid("the request's body was cut off".into()))?;
                let Ok(piece) = frame.into_data() else { continue };
                if refusal.is_none() && (gathered.size() + piece.len()) as u64 > limit {
                    refusal = Some(Failure::RequestTooLarge(limit));
                }
                refusal = refusal.or_else(|| room.take(piece.len()).err());
                match refusal {
                    None => gathered.push(piece),
                    Some(_) => to_drop = to_drop.saturating_sub(piece.len() as u64),
                }
            }
            refusal.map_or_else(|| Ok(gathered.into_bytes()), Err)
        });
        // A small body comes with its head, and needs no timer.
        if let Some(read) = poll_immediate(whole.as_mut()).await {
            return read;
        }
        let timed = Box::pin(tokio::time::timeout(self.base.limits().header_timeout, whole));
        timed.await.unwrap_or(Err(Failure::SlowRequest))
    }
}
