//! Counts what the streams of one HTTP/2 connection hold against `limits.http2_buffer_size`.
//!
//! A connection has an allowance, as one in HTTP/1.1 has its buffers, so a few streams pass however full the budget is.
//! Past the budget no stream begins, and responses that are being streamed pause until their caller has read.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{Method, Request};
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep};
use tollmesh_core::shares::{Eviction, LimitReached, Permit, Priority};

use super::body::UNCOUNTED_BYTES_MAX;

/// What h2 takes of one stream before it waits for the socket.
pub(super) const SEND_BUFFER_BYTES: usize = 128 * 1024;
const ALLOWANCE: usize = 256 * 1024;
/// A stream's task, its state in h2, and the head of its response.
const STREAM_BYTES: usize = 8 * 1024;
/// What a header or a frame takes besides its own bytes.
const OVERHEAD: usize = 128;
/// A streamed response goes on while there is room for one of the pieces that a large reply is sent in.
const PIECE_BYTES: usize = 64 * 1024;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct StreamMemory {
    account: Mutex<Account>,
    /// If another caller takes its room while it is not busy, the connection must close.
    pub eviction: Arc<Eviction>,
}

struct Account {
    permit: Permit,
    bytes: usize,
    unsent_frames: usize,
}

impl Account {
    /// What the permit lacks for `more` bytes.
    fn shortfall(&self, more: usize) -> u64 {
        ((self.bytes + more).saturating_sub(ALLOWANCE) as u64).saturating_sub(self.permit.held())
    }
}

/// Bytes that are counted until this is dropped.
pub(super) struct Reserved {
    memory: Arc<StreamMemory>,
    bytes: usize,
    frames: usize,
}

impl Drop for Reserved {
    fn drop(&mut self) {
        let account = &mut *self.memory.account.lock();
        account.bytes -= self.bytes;
        account.unsent_frames -= self.frames;
        account.permit.shrink_to(account.bytes.saturating_sub(ALLOWANCE) as u64);
    }
}

impl StreamMemory {
    pub fn new(mut permit: Permit) -> Arc<Self> {
        let eviction = permit.make_evictable();
        Arc::new(Self { account: Mutex::new(Account { permit, bytes: 0, unsent_frames: 0 }), eviction })
    }

    /// Takes what a new stream holds that no other budget counts.
    pub fn admit(self: &Arc<Self>, request: &Request<Incoming>) -> Result<Reserved, LimitReached> {
        let fields =
            request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + OVERHEAD);
        let path = request.uri().path_and_query().map_or(0, |path| path.as_str().len());
        let body = match request.body().size_hint().upper() {
            _ if request.method() == Method::CONNECT => SEND_BUFFER_BYTES,
            _ if request.body().is_end_stream() => 0,
            length => length.unwrap_or(u64::MAX).min(UNCOUNTED_BYTES_MAX as u64) as usize,
        };
        self.reserve(STREAM_BYTES + fields.sum::<usize>() + path + body)
    }

    fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Reserved, LimitReached> {
        let mut account = self.account.lock();
        if let shortfall @ 1.. = account.shortfall(bytes) {
            account.permit.grow(shortfall, Priority::Normal)?;
        }
        account.bytes += bytes;
        Ok(Reserved { memory: self.clone(), bytes, frames: 0 })
    }

    /// A frame exists already, and may have been paid for, so it is never refused.
    fn count_frame(self: &Arc<Self>, data: Bytes) -> Bytes {
        let (mut account, bytes) = (self.account.lock(), data.len() + OVERHEAD);
        if let shortfall @ 1.. = account.shortfall(bytes) {
            account.permit.force(shortfall);
        }
        account.bytes += bytes;
        account.unsent_frames += 1;
        Bytes::from_owner(CountedFrame {
            data,
            _reserved: Reserved { memory: self.clone(), bytes, frames: 1 },
        })
    }

    /// A caller that has read all that it was sent always gets more.
    fn has_room_for_frame(self: &Arc<Self>) -> bool {
        let has_read_all = self.account.lock().unsent_frames == 0;
        has_read_all || self.reserve(PIECE_BYTES).is_ok()
    }

    /// Counts each frame of `body` until it has been written, and keeps what its `stream` holds until it ends.
    pub fn count(self: &Arc<Self>, body: Body, stream: Option<Arc<Reserved>>) -> Body {
        let is_streamed = body.size_hint().exact().is_none();
        Body::new(CountedBody { body, is_streamed, memory: self.clone(), pause: None, _stream: stream })
    }
}

struct CountedFrame {
    data: Bytes,
    _reserved: Reserved,
}

impl AsRef<[u8]> for CountedFrame {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

struct CountedBody {
    body: Body,
    /// Whether its frames are made only when they are asked for.
    is_streamed: bool,
    memory: Arc<StreamMemory>,
    pause: Option<Pin<Box<Sleep>>>,
    _stream: Option<Arc<Reserved>>,
}

impl HttpBody for CountedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        while self.is_streamed && !self.memory.has_room_for_frame() {
            ready!(self.pause.get_or_insert_with(|| Box::pin(sleep(POLL_INTERVAL))).as_mut().poll(context));
            self.pause = None;
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        Poll::Ready(frame.map(|frame| Ok(frame?.map_data(|data| self.memory.count_frame(data)))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
