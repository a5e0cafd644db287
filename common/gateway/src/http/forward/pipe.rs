//! A tunnel's copy loop.
//!
//! Bytes are read into the thread's one large buffer and written on at once, so a piece costs one read and one write,
//! and an idle tunnel holds no buffer. Only what a slow reader has not taken is copied and kept.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tollmesh_core::shares::{CallerId, Permit, SharedLimit, share_of};

use super::traffic::Traffic;

const READ_BYTES: usize = 128 * 1024;
/// Each direction may keep this much without counting it, and reads no more than this while its caller has no room in the budget.
const SMALL_READ_BYTES: usize = 4 * 1024;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

/// Whether a tunnel of this caller may take more memory. What tunnels hold cannot be evicted, so they leave a quarter
/// of the budget to forwarded requests: both of the whole, and within their own caller's share.
pub(super) fn has_room(budget: &SharedLimit, caller: CallerId) -> bool {
    let (used, size) = (budget.used(), budget.size());
    used < size / 2 || used < share_of(size) && budget.held_by(caller) < size / 2
}

/// One direction of a tunnel.
struct Pipe<'a> {
    traffic: &'a Traffic,
    budget: &'a SharedLimit,
    unwritten: Bytes,
    memory: Permit,
    needs_flush: bool,
    has_read_all: bool,
    is_done: bool,
}

impl Pipe<'_> {
    /// Moves one piece. It is pending for good once this direction is done.
    fn poll_piece(
        &mut self,
        context: &mut Context<'_>,
        from: &mut (impl AsyncRead + Unpin),
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        if self.is_done {
            return Poll::Pending;
        }
        // A peer that takes no more may still have last words on their way back, so that ends only this direction.
        let is_refused = ready!(self.poll_drain(context, to)).is_err();
        if is_refused || self.has_read_all {
            let _ = ready!(Pin::new(to).poll_shutdown(context));
            self.is_done = true;
            return Poll::Ready(Ok(()));
        }
        let has_memory = has_room(self.budget, self.memory.caller());
        let room = ready!(self.traffic.poll_room(if has_memory { READ_BYTES } else { SMALL_READ_BYTES }));
        BUFFER.with_borrow_mut(|buffer| {
            let mut read = ReadBuf::new(&mut buffer[..room]);
            ready!(Pin::new(from).poll_read(context, &mut read))?;
            self.pass(context, read.filled(), to);
            Poll::Ready(Ok(()))
        })
    }

    fn pass(&mut self, context: &mut Context<'_>, piece: &[u8], to: &mut (impl AsyncWrite + Unpin)) {
        self.has_read_all = piece.is_empty();
        if self.has_read_all {
            return;
        }
        self.traffic.count(piece.len());
        self.needs_flush = true;
        // An error is met again when the rest is drained.
        let rest = match Pin::new(to).poll_write(context, piece) {
            Poll::Ready(Ok(count)) => &piece[count..],
            Poll::Ready(Err(_)) | Poll::Pending => piece,
        };
        if rest.len() > SMALL_READ_BYTES {
            self.memory.force(rest.len() as u64);
        }
        if !rest.is_empty() {
            self.unwritten = Bytes::copy_from_slice(rest);
        }
    }

    fn poll_drain(
        &mut self,
        context: &mut Context<'_>,
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            match ready!(Pin::new(&mut *to).poll_write(context, &self.unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count if count < self.unwritten.len() => self.unwritten.advance(count),
                _ => {
                    self.unwritten = Bytes::new();
                    self.memory.shrink_to(0);
                }
            }
        }
        if self.needs_flush {
            ready!(Pin::new(to).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }
}

/// Copies both ways, and passes a half-close on. It ends when both directions have, or when either peer is lost.
pub(super) async fn copy(
    mut client: impl AsyncRead + AsyncWrite + Unpin,
    mut upstream: impl AsyncRead + AsyncWrite + Unpin,
    traffic: &Traffic,
    (budget, caller): (&Arc<SharedLimit>, CallerId),
) {
    let [mut outward, mut inward] = [(); 2].map(|()| Pipe {
        traffic,
        budget,
        unwritten: Bytes::new(),
        memory: budget.permit(caller),
        needs_flush: false,
        has_read_all: false,
        is_done: false,
    });
    let copying = poll_fn(|context| {
        let (mut sends, mut receives) = (true, true);
        // A piece each way in turn, so that a flood in one direction cannot starve the other.
        while sends || receives {
            sends = sends && outward.poll_piece(context, &mut client, &mut upstream)?.is_ready();
            receives = receives && inward.poll_piece(context, &mut upstream, &mut client)?.is_ready();
        }
        if outward.is_done && inward.is_done { Poll::Ready(io::Result::Ok(())) } else { Poll::Pending }
    });
    let _ = copying.await;
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, RngCore, SeedableRng};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
    use tokio::task::unconstrained;
    use tollmesh_core::run::RunId;

    use super::*;

    async fn exchange(stream: DuplexStream, sent: &[u8]) -> Vec<u8> {
        let ((mut reader, mut writer), mut received) = (split(stream), Vec::new());
        let sending = async { writer.write_all(sent).await.and(writer.shutdown().await) };
        tokio::try_join!(sending, reader.read_to_end(&mut received)).unwrap();
        received
    }

    #[tokio::test]
    async fn tunnels_that_nobody_reads_leave_room_for_anyones_request() {
        let (traffic, budget) = (Traffic::default(), SharedLimit::new("buffers", 32 * READ_BYTES as u64));
        traffic.allow(u64::MAX);
        let (callers, mut tunnels) = ([1, 2, 3].map(|id| CallerId::of_balance(RunId(id))), Vec::new());
        for caller in callers.into_iter().flat_map(|caller| [caller; 32]) {
            let ((mut sender, client), (upstream, unread)) = (duplex(READ_BYTES), duplex(1));
            sender.write_all(&vec![0; READ_BYTES]).await.unwrap();
            let mut copying = Box::pin(unconstrained(copy(client, upstream, &traffic, (&budget, caller))));
            assert!(futures_util::poll!(&mut copying).is_pending());
            tunnels.push((copying, sender, unread));
        }
        assert!(budget.used() > budget.size() / 2);
        for caller in callers {
            assert!(budget.take(caller, None, 6 * READ_BYTES as u64).is_ok());
        }
    }

    #[tokio::test]
    async fn every_byte_arrives_and_is_counted_and_none_moves_before_it_is_allowed() {
        for seed in 0..16 {
            let mut random = StdRng::seed_from_u64(seed);
            let [up, down] = [(); 2].map(|()| {
                let mut bytes = vec![0; random.random_range(0..300_000)];
                random.fill_bytes(&mut bytes);
                bytes
            });
            let [(caller, client), (upstream, server)] =
                [(); 2].map(|()| duplex(1 << random.random_range(10..19)));
            let (traffic, budget) =
                (Traffic::default(), SharedLimit::new("buffers", 1 << random.random_range(12..22)));
            let (mut copying, mut allowed) =
                (Box::pin(copy(client, upstream, &traffic, (&budget, CallerId::MANY))), 0);
            let supervised = poll_fn(|context| {
                let polled = copying.as_mut().poll(context);
                assert!(traffic.moved() <= allowed, "seed {seed}");
                if traffic.is_paused() {
                    allowed += random.random_range(1..100_000);
                    traffic.allow(allowed);
                    context.waker().wake_by_ref();
                }
                polled
            });
            let ((), got_down, got_up) =
                tokio::join!(supervised, exchange(caller, &up), exchange(server, &down));
            assert!(got_up == up && got_down == down, "seed {seed}");
            assert_eq!((traffic.moved(), budget.used()), ((up.len() + down.len()) as u64, 0), "seed {seed}");
        }
    }
}
