//! A reply that is shared while it is still arriving.
//!
//! A run's owner makes a [`Feed`] from the head, appends the body, and ends it. Each [`Follower`] reads
//! from the first byte at its own pace. There is one copy of the body, and no follower holds the owner up.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::Either;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tollmesh_core::digest::Digest;
use tollmesh_core::reply::Headers;
use tollmesh_core::run::RunId;
use tollmesh_core::shares::CallerId;

use crate::memory::MemoryBudget;
use crate::outgoing::OutgoingBody;

/// The most that a follower copies out at once.
const PIECE_BYTES_MAX: usize = 32 * 1024;
/// An abort drops whatever is still unwritten or unread, and a stream's last words often say why it broke.
pub const BEFORE_ABORT: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub struct Head {
    pub status: u16,
    pub headers: Headers,
    /// Of the body, where the upstream stated it.
    pub length: Option<u64>,
}

impl Head {
    /// `None` for a reply that is given only whole: a failure, which may have to be credited first, or a
    /// head with no body, which nobody may see before it is recorded.
    pub fn of_stream(status: StatusCode, headers: Headers, length: Option<u64>) -> Option<Self> {
        let has_body = length != Some(0) && status != StatusCode::NO_CONTENT;
        (status.is_success() && has_body).then_some(Self { status: status.as_u16(), headers, length })
    }
}

#[derive(Default)]
struct Progress {
    growing: Vec<u8>,
    /// Takes over from `growing` once the body has all arrived.
    sealed: Bytes,
    /// Takes over from both at the end of a large body, which its run no longer counts then.
    outgoing: Option<Arc<OutgoingBody>>,
    /// Present if the body is large.
    counted_in: Option<(Arc<MemoryBudget>, CallerId)>,
    end: Option<Result<(), Broken>>,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the stream broke off")]
pub struct Broken;

#[derive(Clone)]
pub struct Feed {
    head: Arc<Head>,
    /// The run, and the request that it executes if that has an idempotency key.
    origin: (RunId, Option<Digest>),
    progress: watch::Sender<Progress>,
}

impl Feed {
    /// For a stream that belongs to no run here, such as one that a node passes on.
    pub fn new(head: Head) -> Self {
        Self::of_run(head, RunId::default(), None)
    }

    pub(super) fn of_run(head: Head, run: RunId, content: Option<Digest>) -> Self {
        Self { head: Arc::new(head), origin: (run, content), progress: watch::Sender::default() }
    }

    pub fn append(&self, piece: &[u8]) {
        self.progress.send_modify(|progress| progress.growing.extend_from_slice(piece));
    }

    /// For a large body, which its followers may hold long after its run has ended.
    pub(super) fn count_after_end(&self, budget: Arc<MemoryBudget>, caller: CallerId) {
        self.progress.send_modify(|progress| progress.counted_in = Some((budget, caller)));
    }

    /// Appends what is missing of `body`. False if that is not the body that it began.
    pub fn complete(&self, body: &[u8]) -> bool {
        let rest = body.strip_prefix(&self.progress.borrow().growing[..]);
        rest.inspect(|rest| self.append(rest)).is_some()
    }

    /// The whole body, after the last append. Followers still wait for [`Self::end`].
    pub fn seal(&self) -> Bytes {
        self.progress.send_modify(|progress| progress.sealed = take(&mut progress.growing).into());
        self.progress.borrow().sealed.clone()
    }

    /// With `Ok` only once the reply is recorded.
    pub fn end(&self, end: Result<(), Broken>) {
        let is_followed = self.is_followed();
        self.progress.send_modify(|progress| {
            progress.end = Some(end);
            if let Some((budget, caller)) = progress.counted_in.take().filter(|_| is_followed) {
                let (growing, sealed) = (take(&mut progress.growing), take(&mut progress.sealed));
                let body = if sealed.is_empty() { growing.into() } else { sealed };
                progress.outgoing = Some(OutgoingBody::new(&budget, caller, body));
            }
        });
    }

    pub fn follow(&self) -> Follower {
        Follower {
            head: self.head.clone(),
            origin: self.origin,
            progress: self.progress.subscribe(),
            offset: 0,
        }
    }

    pub fn is_followed(&self) -> bool {
        self.progress.receiver_count() > 0
    }
}

#[derive(Clone)]
pub struct Follower {
    pub head: Arc<Head>,
    pub(super) origin: (RunId, Option<Digest>),
    progress: watch::Receiver<Progress>,
    offset: usize,
}

impl Progress {
    fn in_memory(&self) -> &[u8] {
        if self.sealed.is_empty() { &self.growing } else { &self.sealed }
    }

    /// How many bytes may be read. A caller that has as many as the head stated takes the reply for whole, so the
    /// last of them waits for the end.
    fn readable(&self, length: Option<u64>) -> usize {
        let size = self.outgoing.as_ref().map_or(self.in_memory().len(), |body| body.size());
        let would_be_whole = length == Some(size as u64) && !matches!(self.end, Some(Ok(())));
        size.saturating_sub(would_be_whole.into())
    }
}

impl Follower {
    /// The next bytes, or `None` after the last of a whole reply. All that came before a break is given first.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        let next = self.read().await;
        if next.is_err() {
            tokio::time::sleep(BEFORE_ABORT).await;
        }
        next
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Broken> {
        let (offset, length) = (self.offset, self.head.length);
        let has_news = |progress: &Progress| progress.readable(length) > offset || progress.end.is_some();
        let (source, unread) = {
            let progress = self.progress.wait_for(has_news).await.map_err(|_| Broken)?;
            let unread = offset..progress.readable(length);
            if unread.is_empty() {
                return progress.end.unwrap_or(Err(Broken)).map(|()| None);
            }
            let copy = || {
                Bytes::copy_from_slice(
                    &progress.in_memory()[offset..unread.end.min(offset + PIECE_BYTES_MAX)],
                )
            };
            (progress.outgoing.clone().map_or_else(|| Either::Left(copy()), Either::Right), unread)
        };
        let piece = match source {
            Either::Left(piece) => piece,
            Either::Right(body) => body.read(unread).await.ok_or(Broken)?,
        };
        self.offset += piece.len();
        Ok(Some(piece))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn feed(length: Option<u64>) -> Feed {
        Feed::new(Head { status: 200, headers: Headers::default(), length })
    }

    /// What can be read now, and how it ended if it has.
    fn drain(mut follower: Follower) -> (Vec<u8>, Option<bool>) {
        let mut bytes = Vec::new();
        loop {
            match follower.read().now_or_never() {
                Some(Ok(Some(piece))) => bytes.extend(piece),
                end => return (bytes, end.map(|end| end.is_ok())),
            }
        }
    }

    #[test]
    fn a_reply_looks_whole_only_once_it_has_ended_well() {
        for (length, early) in [(Some(4), "abc"), (None, "abcd")] {
            let feed = feed(length);
            feed.append(b"ab");
            feed.append(b"cd");
            assert_eq!(feed.seal(), "abcd");
            assert_eq!(drain(feed.follow()), (early.into(), None));
            feed.end(Err(Broken));
            assert_eq!(drain(feed.follow()), (early.into(), Some(false)));
            feed.end(Ok(()));
            assert_eq!(drain(feed.follow()), ("abcd".into(), Some(true)));
        }
    }

    #[test]
    fn an_owner_that_vanishes_breaks_the_stream() {
        let feed = feed(None);
        feed.append(&[7; 100_000]);
        let follower = feed.follow();
        drop(feed);
        assert_eq!(drain(follower), (vec![7; 100_000], Some(false)));
    }
}
