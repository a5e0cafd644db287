//! Reading a request's body within its limits of size, time and memory.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::poll_immediate;
use http::HeaderValue;
use http::header::CONNECTION;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tollmesh_core::body::BodyBuffer;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::shares::{CallerId, Eviction, LimitReached};
use tollmesh_engine::{MemoryBudget, MemoryPermit};
use tollmesh_program::Peer;

use crate::error::ApiError;

/// A body of up to this size needs no room in the budget, so a cache hit is served however full that is.
pub(super) const UNCOUNTED_BYTES_MAX: usize = 16 * 1024;

#[derive(Clone)]
pub struct BodyReader {
    pub(crate) memory: Arc<MemoryBudget>,
    pub(crate) limits: Reloadable<Limits>,
}

/// Who is sending a body.
#[derive(Clone, Copy)]
pub struct Uploader<'a> {
    pub caller: CallerId,
    /// Its connection, or its stream in HTTP/2. It may be evicted for as long as the body is awaited.
    pub connection: Option<&'a Eviction>,
}

impl Uploader<'_> {
    /// For a route that was reached through the router.
    pub fn of(head: &Parts) -> Self {
        Self {
            caller: head.extensions.get::<Peer>().map_or(CallerId::MANY, |peer| peer.caller()),
            connection: None,
        }
    }
}

/// The body of a request that goes through the router. Its connection may be evicted while it is awaited.
pub(super) struct Awaited {
    pub body: Incoming,
    pub connection: Option<Arc<Eviction>>,
}

impl Body for Awaited {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        self.connection.iter().for_each(|connection| connection.set_busy(frame.is_ready()));
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// The answer to a request whose body is left unread. Its connection cannot carry another.
pub(super) fn refuse_upload(error: ApiError) -> Response {
    ([(CONNECTION, HeaderValue::from_static("close"))], error).into_response()
}

impl BodyReader {
    /// `limit` is in bytes. What is read counts against the uploader's share of memory, until the permit is dropped.
    pub async fn read<B>(
        &self,
        body: B,
        limit: u64,
        uploader: Uploader<'_>,
    ) -> Result<(Bytes, MemoryPermit), ApiError>
    where
        B: Body<Data = Bytes> + Unpin,
    {
        let mut memory = self.memory.permit(uploader.caller);
        let bytes = {
            let mut reading = pin!(self.collect(body, limit, &mut memory));
            // A small body comes with its head, and needs no timer.
            match poll_immediate(reading.as_mut()).await {
                Some(read) => read?,
                None => {
                    uploader.connection.inspect(|connection| connection.set_busy(false));
                    let read =
                        Box::pin(tokio::time::timeout(self.limits.get().header_timeout, reading)).await;
                    uploader.connection.inspect(|connection| connection.set_busy(true));
                    read.unwrap_or(Err(ApiError::SlowRequest))?
                }
            }
        };
        Ok((bytes, memory))
    }

    /// Reads and drops a body, for at most `limits.header_timeout`, so that its connection can be used again.
    pub(super) async fn discard<B: Body + Unpin>(&self, mut body: B, uploader: Uploader<'_>) {
        uploader.connection.inspect(|connection| connection.set_busy(false));
        let reading = async { while body.frame().await.is_some_and(|frame| frame.is_ok()) {} };
        let _ = tokio::time::timeout(self.limits.get().header_timeout, reading).await;
        uploader.connection.inspect(|connection| connection.set_busy(true));
    }

    async fn collect<B>(&self, mut body: B, limit: u64, memory: &mut MemoryPermit) -> Result<Bytes, ApiError>
    where
        B: Body<Data = Bytes> + Unpin,
    {
        if body.size_hint().lower() > limit {
            return Err(ApiError::RequestTooLarge(limit));
        }
        let (mut buffer, mut eviction) = (BodyBuffer::default(), None::<Arc<Eviction>>);
        while !body.is_end_stream() {
            let next = poll_fn(|context| match &eviction {
                Some(eviction) if eviction.poll_evicted(context).is_ready() => {
                    Poll::Ready(Err(LimitReached { key: self.memory.memory.key(), is_own_share: false }))
                }
                _ => Pin::new(&mut body).poll_frame(context).map(Ok),
            });
            let Some(frame) = next.await? else { break };
            let frame = frame.map_err(|_| ApiError::Invalid("the request's body was cut off".into()))?;
            let Ok(piece) = frame.into_data() else { continue };
            let size = buffer.size() + piece.len();
            if size as u64 > limit {
                return Err(ApiError::RequestTooLarge(limit));
            }
            if size > UNCOUNTED_BYTES_MAX {
                memory.take(size - memory.size() as usize)?;
                eviction.get_or_insert_with(|| memory.make_evictable());
            }
            buffer.push(piece);
        }
        eviction.inspect(|eviction| eviction.set_busy(true));
        Ok(buffer.into_bytes())
    }
}
