//! Passing a reply to the one caller who paid for it, at that caller's pace and in constant memory.
//!
//! The engine sees only how the call ended. A copy of a short reply is handed to it, for the caller's retry.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::{Instant, timeout};

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::{Response, Version};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tollmesh_core::reply::Headers;
use tollmesh_core::targets::Redactor;
use tollmesh_engine::{BEFORE_ABORT, Broken, FetchError, Head, MemoryPermit, ReplyBuffer};

use super::body::{Reading, Received, held_back, is_searchable, is_worth_streaming};
use super::describe::describe;
use super::pool::STREAM_WINDOW;
use super::upload::Upload;

/// The longest reply that a retry can have again.
const KEPT_BYTES_MAX: u64 = 8 << 20;
/// A call on which no byte moves, either way, ends after between one and two of these.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(600);
/// Pieces that wait for a slow caller, before its upstream is made to wait too.
const QUEUED_PIECES: usize = 2;
/// How long a model's reply waits for its caller, in all. Its usage comes last, and must be read before the time-out.
const STALL_MAX: Duration = Duration::from_secs(10);

/// How the caller could come back for this same call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    /// It cannot, so nothing is kept.
    Never,
    /// With the same payment, as a client does that got no answer at all.
    ByPayment,
    /// With its idempotency key, so the reply is read to its end even if the caller leaves.
    ByKey,
}

/// One call's link between its caller and its upstream. The run's request owns it.
pub(crate) struct Relay {
    pub(super) upload: Option<Upload>,
    retry: Retry,
    caller: Mutex<Option<oneshot::Sender<Download>>>,
    ending: Mutex<Option<Ending>>,
    bytes_delivered: AtomicU64,
}

struct Ending {
    sender: oneshot::Sender<Bytes>,
    /// Present once the reply has come whole.
    last_piece: Option<Bytes>,
}

/// A reply whose body is still arriving.
pub(crate) struct Download {
    pub head: Head,
    pieces: mpsc::Receiver<Bytes>,
    last_piece: oneshot::Receiver<Bytes>,
}

impl Relay {
    /// The receiver gets nothing if the reply is short or a failure, or comes from the store.
    pub fn new(upload: Option<Upload>, retry: Retry) -> (Arc<Self>, oneshot::Receiver<Download>) {
        let (caller, download) = oneshot::channel();
        let (ending, bytes_delivered) = Default::default();
        (
            Arc::new(Self { upload, retry, caller: Mutex::new(Some(caller)), ending, bytes_delivered }),
            download,
        )
    }

    pub fn bytes_uploaded(&self) -> u64 {
        self.upload.as_ref().map_or(0, Upload::bytes_sent)
    }

    /// Ends once the call has fallen silent.
    pub(super) async fn silence(&self) {
        let moved = || self.bytes_delivered.load(Relaxed) + self.bytes_uploaded();
        let mut before = None;
        while before.replace(moved()) != Some(moved()) {
            tokio::time::sleep(SILENCE_TIMEOUT).await;
        }
    }

    /// `None` for a reply that is better given whole, or that cannot be searched for a credential or for its usage
    /// as it comes.
    pub(super) fn head_of(response: &Response<Incoming>, reading: Reading<'_>) -> Option<Head> {
        let (headers, body) = (Headers::of(response.headers()), response.body());
        let can_pass = !body.is_end_stream() && (!reading.decodes || is_searchable(response.headers()));
        Head::of_stream(response.status(), headers, reading.meter.length_of(body))
            .filter(|head| can_pass && is_worth_streaming(head))
    }

    /// `delivered` is set once the caller has been handed a byte.
    pub(super) async fn pass(
        &self,
        (head, response): (Head, Response<Incoming>),
        Reading { limit: reply_size, redactor, meter, .. }: Reading<'_>,
        memory: &mut MemoryPermit,
        delivered: &mut bool,
    ) -> Result<Received, FetchError> {
        let ((parts, mut incoming), length) = (response.into_parts(), head.length);
        let (mut pieces, mut patience) = (self.begin(head), STALL_MAX);
        let kept_max = KEPT_BYTES_MAX.min(reply_size);
        let mut kept =
            (self.retry != Retry::Never && length.unwrap_or(0) <= kept_max).then(ReplyBuffer::default);
        let is_awaited = self.retry == Retry::ByKey || pieces.is_closed();
        let (mut masking, mut size, mut last_piece) = (redactor.map(Redactor::stream), 0, Bytes::new());
        let (held_before, mut queued) = (memory.size(), 0);
        while length != Some(size) {
            let reads_on = (is_awaited && kept.is_some()) || meter.needs_rest();
            let frame = tokio::select! {
                biased;
                () = pieces.closed(), if !reads_on => return Err(FetchError::CutShort),
                frame = incoming.frame() => frame,
            };
            let Some(frame) = frame else { break };
            let frame = frame.map_err(|error| FetchError::Broken(describe(&error)))?;
            let Some(mut piece) = meter.data_of(frame) else { continue };
            size += piece.len() as u64;
            if kept.take_if(|_| size > kept_max).is_some() {
                memory.shrink_to(held_before);
                queued = 0;
            }
            // The queue is short, so the call goes on even if there is no room to count it.
            let more = (QUEUED_PIECES * piece.len()).saturating_sub(queued);
            if more > 0 && memory.try_hold(more, 0) {
                queued += more;
            }
            piece = meter.push(piece);
            if let Some(masking) = &mut masking {
                piece = masking.push(&piece).into();
            }
            if let Some(kept) = &mut kept {
                kept.push(piece.clone(), memory).await?;
            }
            // A caller that has as many bytes as the head stated takes the reply for whole.
            if length == Some(size) {
                last_piece = piece;
            } else if meter.needs_rest() && !piece.is_empty() {
                let began = Instant::now();
                match timeout(patience, pieces.send(piece)).await {
                    Ok(sent) => *delivered |= sent.is_ok(),
                    Err(_) => pieces = self.cut_off(),
                }
                patience = patience.saturating_sub(began.elapsed());
            } else if !piece.is_empty() {
                // While the caller is slow, an HTTP/2 upstream goes on sending until its window is full.
                let held = memory.size();
                let is_counted = parts.version == Version::HTTP_2
                    && pieces.capacity() == 0
                    && memory.try_hold(STREAM_WINDOW, 0);
                *delivered |= pieces.send(piece).await.is_ok();
                if is_counted {
                    memory.shrink_to(held);
                }
            }
            self.bytes_delivered.store(size, Relaxed);
        }
        let rest = held_back(meter, masking);
        if !rest.is_empty() {
            last_piece = [&last_piece[..], &rest].concat().into();
            if let Some(kept) = &mut kept {
                kept.push(rest, memory).await?;
            }
        }
        if let Some(ending) = &mut *self.ending.lock() {
            ending.last_piece = Some(last_piece);
        }
        Ok(Received::streamed(parts, kept.ok_or(FetchError::NotKept)?))
    }

    /// Ends the caller's download in an error. Returns a sender that nobody reads.
    fn cut_off(&self) -> mpsc::Sender<Bytes> {
        if let Some(ending) = &mut *self.ending.lock() {
            ending.sender = oneshot::channel().0;
        }
        mpsc::channel(1).0
    }

    fn begin(&self, head: Head) -> mpsc::Sender<Bytes> {
        let ((pieces, receiver), (sender, last_piece)) = (mpsc::channel(QUEUED_PIECES), oneshot::channel());
        *self.ending.lock() = Some(Ending { sender, last_piece: None });
        if let Some(caller) = self.caller.lock().take() {
            let _ = caller.send(Download { head, pieces: receiver, last_piece });
        }
        pieces
    }
}

/// The engine lets go of a request once it has recorded the run. So the caller sees the reply's end only then,
/// and its next call cannot overtake that record.
impl Drop for Relay {
    fn drop(&mut self) {
        let Some(Ending { sender, last_piece }) = self.ending.get_mut().take() else { return };
        drop(self.upload.as_ref().map(Upload::take_back));
        if let Some(last_piece) = last_piece {
            let _ = sender.send(last_piece);
        }
    }
}

impl Download {
    /// Its body ends in an error unless the reply came whole.
    pub fn into_parts(self) -> (Head, impl Stream<Item = Result<Bytes, Broken>>) {
        let body = stream::unfold(Some((self.pieces, self.last_piece)), |state| async {
            let (mut pieces, last_piece) = state?;
            if let Some(piece) = pieces.recv().await {
                return Some((Ok(piece), Some((pieces, last_piece))));
            }
            let last_piece = last_piece.await.map_err(|_| Broken);
            if last_piece.is_err() {
                tokio::time::sleep(BEFORE_ABORT).await;
            }
            Some((last_piece, None))
        });
        (self.head, body)
    }
}
