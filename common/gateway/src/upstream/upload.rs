//! A caller's body that goes to its upstream as it arrives. Nothing of it is read until the call is paid for.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tollmesh_core::targets::MethodOverrideScanner;

/// Its clones are one body, so the server can take back what an upstream did not read.
#[derive(Clone)]
pub(crate) struct Upload(Arc<Mutex<State>>);

struct State {
    body: Option<Incoming>,
    scanner: Option<MethodOverrideScanner>,
    /// Of the upstream's connection, which must learn that the body was taken back.
    waker: Option<Waker>,
    bytes_sent: u64,
    is_finished: bool,
    is_refused: bool,
}

impl Upload {
    /// With a `scanner`, it breaks off before a `_method`.
    pub fn new(body: Incoming, scanner: Option<MethodOverrideScanner>) -> Self {
        let state = State {
            body: Some(body),
            scanner,
            waker: None,
            bytes_sent: 0,
            is_finished: false,
            is_refused: false,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// What is left of it. The upstream's request breaks off, unless it has had all.
    pub fn take_back(&self) -> Option<Incoming> {
        let mut state = self.0.lock();
        state.waker.take().into_iter().for_each(Waker::wake);
        state.body.take().filter(|_| !state.is_finished)
    }

    pub fn bytes_sent(&self) -> u64 {
        self.0.lock().bytes_sent
    }

    pub fn is_finished(&self) -> bool {
        self.0.lock().is_finished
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
                Some(Err(_)) => return cut_off(),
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
