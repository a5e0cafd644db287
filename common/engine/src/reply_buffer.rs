//! Takes a reply's body as fast as its upstream sends it: into memory while there is room, and else onto disk.
//!
//! Only [`ReplyBuffer::finish`] waits for memory, and by then the upstream has been heard to its end. So our own
//! waiting never makes a write miss its deadline.

use std::io;

use bytes::Bytes;
use tollmesh_core::body::BodyBuffer;
use tollmesh_core::shares::{LimitReached, Permit, Priority};

use crate::error::FetchError;
use crate::feed::Feed;
use crate::memory::{MemoryPermit, SMALL_REPLY_BYTES};
use crate::spool::SpoolFile;

/// A whole reply is copied this many times before it is stored: into its JSON envelope, the journal's row and its log.
const COPIES: usize = 3;
const READ_BYTES: usize = 1 << 20;
/// One payer's paid replies may take the whole spool, or this if that is less. The journal shares their disk.
const FORCED_BYTES_MIN: u64 = 1 << 30;

#[derive(Default)]
pub struct ReplyBuffer {
    /// If there is one, it keeps the body, in place of `buffer`.
    feed: Option<Feed>,
    buffer: BodyBuffer,
    bytes_in_memory: usize,
    /// All that came after those bytes.
    spool: Option<Box<(SpoolFile, Permit)>>,
}

impl ReplyBuffer {
    /// With a `feed`, its followers get the body as it comes, for as long as there is memory for it.
    pub fn new(feed: Option<Feed>) -> Self {
        Self { feed, ..Self::default() }
    }

    pub fn size(&self) -> usize {
        self.bytes_in_memory + self.bytes_spooled()
    }

    /// Whether followers have been given any of the body.
    pub fn has_fed(&self) -> bool {
        self.feed.is_some() && self.bytes_in_memory > 0
    }

    fn bytes_spooled(&self) -> usize {
        self.spool.as_ref().map_or(0, |spool| spool.0.size())
    }

    /// It fails only for unpaid work, for a payer whose replies fill the whole spool, or if the disk loses what it was given.
    pub async fn push(&mut self, piece: Bytes, memory: &mut MemoryPermit) -> Result<(), FetchError> {
        let size = self.size() + piece.len();
        memory.received.in_last_reply = memory.received.in_last_reply.max(size as u64);
        if self.spool.is_none() && memory.try_hold(piece.len(), size) {
            self.keep(piece, memory);
            return Ok(());
        }
        Box::pin(self.push_without_room(piece, memory)).await
    }

    async fn push_without_room(&mut self, piece: Bytes, memory: &mut MemoryPermit) -> Result<(), FetchError> {
        let (bytes, size) = (self.bytes_spooled() + piece.len(), self.size() + piece.len());
        // A stream's followers are waiting, so it goes back to memory as soon as it can.
        if self.feed.is_none() || !memory.try_hold(bytes, size) {
            match self.write(piece.clone(), memory).await {
                Ok(()) => return Ok(()),
                Err(error)
                    if !memory.is_paid || error.get_ref().is_some_and(|cause| cause.is::<LimitReached>()) =>
                {
                    return Err(FetchError::Broken(error.to_string()));
                }
                Err(error) => tracing::warn!("a reply waits for memory, since it cannot be spooled: {error}"),
            }
            memory.hold(bytes, size).await;
        }
        self.load(memory).await?;
        self.keep(piece, memory);
        Ok(())
    }

    async fn write(&mut self, piece: Bytes, memory: &MemoryPermit) -> io::Result<()> {
        let (file, permit) = &mut **match &mut self.spool {
            Some(spool) => spool,
            None => {
                let file = SpoolFile::create(memory.budget.spool_folder.clone()).await?;
                self.spool.insert(Box::new((file, memory.budget.spool.permit(memory.caller()))))
            }
        };
        let forced_max = memory.budget.spool.size().max(FORCED_BYTES_MIN);
        match permit.grow(piece.len() as u64, if memory.is_paid { Priority::High } else { Priority::Unpaid })
        {
            Ok(()) => {}
            Err(_) if memory.is_paid && permit.force_up_to(piece.len() as u64, forced_max) => {}
            Err(limit) => return Err(io::Error::other(limit)),
        }
        file.append(piece).await
    }

    fn keep(&mut self, piece: Bytes, memory: &MemoryPermit) {
        let was_small = self.bytes_in_memory <= SMALL_REPLY_BYTES;
        self.bytes_in_memory += piece.len();
        let Some(feed) = &self.feed else { return self.buffer.push(piece) };
        feed.append(&piece);
        if was_small && self.bytes_in_memory > SMALL_REPLY_BYTES {
            feed.count_after_end(memory.budget.clone(), memory.caller());
        }
    }

    /// Moves what is on disk into memory, which the caller has taken for it.
    async fn load(&mut self, memory: &MemoryPermit) -> Result<(), FetchError> {
        let Some(spool) = self.spool.take() else { return Ok(()) };
        let size = spool.0.size();
        if self.feed.is_none() {
            self.buffer.reserve(size);
        }
        for start in (0..size).step_by(READ_BYTES) {
            let piece = spool.0.read(start..size.min(start + READ_BYTES)).await;
            self.keep(
                piece.map_err(|error| FetchError::Broken(format!("its spool was lost: {error}")))?,
                memory,
            );
        }
        Ok(())
    }

    /// The whole body, once there is memory to work on it. Call it outside the upstream's deadline.
    pub async fn finish(mut self, memory: &mut MemoryPermit) -> Result<Bytes, FetchError> {
        let size = self.size();
        if self.spool.is_some() || size > SMALL_REPLY_BYTES {
            Box::pin(async {
                memory.hold(self.bytes_spooled() + COPIES * size, size).await;
                self.load(memory).await
            })
            .await?;
        }
        Ok(self.feed.map_or_else(|| self.buffer.into_bytes(), |feed| feed.seal()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tollmesh_core::limits::Limits;
    use tollmesh_core::shares::CallerId;

    use super::*;
    use crate::memory::MemoryBudget;

    #[tokio::test]
    async fn replies_with_no_room_are_taken_whole_and_then_finished_one_at_a_time() {
        let limits = Limits { in_flight_size: 1 << 20, spool_size: 1 << 20, ..Limits::default() };
        let budget = MemoryBudget::new(&limits, std::env::temp_dir());
        let body = Bytes::from_iter((0..3_000_000_u32).map(|number| (number % 251) as u8));
        let mut replies = [(); 2].map(|()| (ReplyBuffer::default(), budget.permit(CallerId::MANY)));
        replies.iter_mut().for_each(|(_, memory)| memory.admit(CallerId::of("payer"), 0).unwrap());
        for (buffer, memory) in &mut replies {
            for piece in body.chunks(100_000) {
                buffer.push(body.slice_ref(piece), memory).await.unwrap();
            }
        }
        assert!(budget.memory.used() < 3 << 18);
        let refusal = budget.permit(CallerId::MANY).admit(CallerId::of("payer"), 0).unwrap_err();
        assert_eq!(refusal.key, "limits.spool_size");

        let [(first, mut first_memory), (second, mut second_memory)] = replies;
        assert_eq!(first.finish(&mut first_memory).await.unwrap(), body);
        assert!(second_memory.hold(body.len(), body.len()).now_or_never().is_none());
        drop(first_memory);
        assert_eq!(second.finish(&mut second_memory).await.unwrap(), body);
        assert_eq!(budget.spool.used(), 0);
    }
}
