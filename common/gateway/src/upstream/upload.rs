//! A caller's body that goes to its upstream as it arrives. Nothing of it is read until the call is paid for.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tollmesh_core::reply::Headers;
use tollmesh_core::targets::MethodOverrideScanner;

/// A stored reply names its upload in this header, which no caller is sent.
pub(crate) const UPLOAD_FINGERPRINT: &str = "x-tollmesh-upload";

/// Its clones are one body, so the server can take back what an upstream did not read.
#[derive(Clone)]
pub(crate) struct Upload(Arc<Mutex<State>>);

struct State {
    body: Option<Incoming>,
    scanner: Option<MethodOverrideScanner>,
    hasher: Option<Sha256>,
    /// Of the upstream's connection, which must learn that the body was taken back.
    waker: Option<Waker>,
    bytes_sent: u64,
    is_finished: bool,
    is_refused: bool,
    is_malformed: bool,
}

impl Upload {
    /// With a `scanner`, it breaks off before a `_method`.
    pub fn new(body: Incoming, scanner: Option<MethodOverrideScanner>) -> Self {
        let state = State {
            body: Some(body),
            scanner,
            hasher: None,
            waker: None,
            bytes_sent: 0,
            is_finished: false,
            is_refused: false,
            is_malformed: false,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// What is left of it. The upstream's request breaks off, unless it has had all.
    pub fn take_back(&self) -> Option<Incoming> {
        let mut state = self.0.lock();
        state.waker.take().into_iter().for_each(Waker::wake);
        state.body.take().filter(|_| !state.is_finished)
    }

    /// A used payment is public, and an upload is no part of its request's key. So a reply that its payment can
    /// have again must say which upload it answers.
    pub fn start_fingerprint(&self) {
        self.0.lock().hasher = Some(Sha256::new());
    }

    /// Adds the length and the digest of what was sent, if they were asked for.
    pub fn mark(&self, reply: &mut Headers) {
        let state = self.0.lock();
        if let Some(hasher) = state.hasher.clone() {
            reply
                .set(UPLOAD_FINGERPRINT, &format!("{}:{}", state.bytes_sent, hex::encode(hasher.finalize())));
        }
    }

    /// Reads it, to learn whether it is the upload that `reply` answered. Each piece must come within `timeout`.
    pub async fn matches(mut self, reply: &Headers, timeout: Duration) -> bool {
        let marked =
            reply.get(UPLOAD_FINGERPRINT).and_then(|value| str::from_utf8(value).ok()?.split_once(':'));
        let Some((Ok(mut left), digest)) = marked.map(|(length, digest)| (length.parse::<usize>(), digest))
        else {
            return false;
        };
        let mut hasher = Sha256::new();
        while left > 0 {
            let Ok(Some(Ok(frame))) = tokio::time::timeout(timeout, self.frame()).await else { return false };
            let piece = frame.into_data().unwrap_or_default();
            hasher.update(&piece[..piece.len().min(left)]);
            left = left.saturating_sub(piece.len());
        }
        hex::encode(hasher.finalize()) == digest
    }

    pub fn bytes_sent(&self) -> u64 {
        self.0.lock().bytes_sent
    }

    pub fn is_finished(&self) -> bool {
        self.0.lock().is_finished
    }

    /// Whether it broke off through what its caller did.
    pub fn was_broken_by_caller(&self) -> bool {
        let state = self.0.lock();
        state.is_malformed || state.is_refused
    }

    /// Whether the scanner ended it.
    pub fn is_refused(&self) -> bool {
        self.0.lock().is_refused
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let state = &mut *self.0.lock();
        if state.is_finished {
            return Poll::Ready(None);
        }
        let cut_off = || Poll::Ready(Some(Err(io::Error::other("the request's body was cut off"))));
        let Some(body) = &mut state.body else { return cut_off() };
        state.waker = Some(context.waker().clone());
        let piece =
            match ready!(Pin::new(&mut *body).poll_frame(context)).map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(piece))) => piece,
                Some(Err(_)) => {
                    state.is_malformed = true;
                    return cut_off();
                }
                // Trailers are dropped, since they could carry a header that a caller may not send.
                Some(Ok(Err(_))) | None => {
                    state.is_finished = true;
                    return Poll::Ready(None);
                }
            };
        if state.scanner.as_mut().is_some_and(|scanner| scanner.finds_in(&piece)) {
            state.is_refused = true;
            return cut_off();
        }
        state.hasher.iter_mut().for_each(|hasher| hasher.update(&piece));
        state.bytes_sent += piece.len() as u64;
        state.is_finished = body.is_end_stream();
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.is_finished()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().body.as_ref().map(Incoming::size_hint).unwrap_or_default()
    }
}
