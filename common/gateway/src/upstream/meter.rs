//! A metered call's meter, as the code that reads the reply shares it with the executor that reports the cost.

use bytes::Bytes;
use http::Response;
use hyper::body::{Body, Frame, Incoming};
use parking_lot::Mutex;
use tollmesh_core::metering::UsageMeter;

/// On a route that has no meter, it lets everything pass.
#[derive(Clone, Copy, Default)]
pub(crate) struct SharedMeter<'a>(pub Option<&'a Mutex<UsageMeter>>);

impl SharedMeter<'_> {
    fn with<T>(self, act: impl FnOnce(&mut UsageMeter) -> T) -> Option<T> {
        self.0.map(|meter| act(&mut meter.lock()))
    }

    pub(super) fn read_head(self, response: &mut Response<Incoming>) {
        self.with(|meter| meter.read_head(response.status(), response.headers_mut()));
    }

    /// The length that `body` will have once it has passed, if that is known.
    pub(super) fn length_of(self, body: &Incoming) -> Option<u64> {
        body.size_hint().exact().filter(|_| self.with(|meter| meter.edits_body()) != Some(true))
    }

    pub(super) fn needs_plain_body(self) -> bool {
        self.with(|meter| meter.needs_plain_body()) == Some(true)
    }

    pub(super) fn needs_rest(self) -> bool {
        self.with(|meter| meter.needs_rest()) == Some(true)
    }

    /// The frame's piece of the body. Trailers are read, and go no further.
    pub(super) fn data_of(self, frame: Frame<Bytes>) -> Option<Bytes> {
        if let Some(trailers) = frame.trailers_ref() {
            self.with(|meter| meter.read_stated_cost(trailers));
        }
        frame.into_data().ok()
    }

    /// Returns what to pass on.
    pub(super) fn push(self, piece: Bytes) -> Bytes {
        match self.0 {
            Some(meter) => meter.lock().push(piece),
            None => piece,
        }
    }

    /// Returns the last of the body that is to be passed on.
    pub(super) fn finish(self) -> Bytes {
        self.with(UsageMeter::finish).unwrap_or_default()
    }

    /// Both of those, for a body that came whole.
    pub(super) fn push_whole(self, body: Bytes) -> Bytes {
        match (self.push(body), self.finish()) {
            (body, rest) if rest.is_empty() => body,
            (body, rest) => [body, rest].concat().into(),
        }
    }
}
