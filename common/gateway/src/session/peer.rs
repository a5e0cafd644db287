//! One socket of a session. It owns no buffer while it is idle: reads go through the thread's, and
//! bytes are kept only until their message is whole and the other side has taken them.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tollmesh_core::session::frame::{self, Opcode};
use tollmesh_core::session::{Meter, Reader, SessionsConfig, Stop};

use super::handshake::Socket;
use crate::nodes::Tunnel;

pub(super) const READ_BYTES: usize = 128 * 1024;
const PING_BYTES_MAX: usize = 14;
/// A ping waits behind all that was written before it, in buffers that we cannot see. So a peer is given the time to
/// read that at this many bytes a second, for up to this many ping intervals.
const SLOWEST_READ_RATE: u32 = 16 * 1024;
const CATCH_UP_INTERVALS_MAX: u32 = 8;

/// Keeps the kernel from taking megabytes that it cannot send yet. Writes then show each time that a slow peer has read
/// a little, and pings are not stuck far behind.
pub(super) fn limit_unsent(tcp: &TcpStream) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(tcp).set_tcp_notsent_lowat(2 * READ_BYTES as u32);
    #[cfg(not(target_os = "linux"))]
    let _ = tcp;
}

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

/// Why a peer is read no more.
pub(super) enum ReadError {
    Gone,
    Stopped(Stop),
}

pub(super) struct Peer {
    socket: Box<dyn Tunnel>,
    /// What was received and not read: it came with the handshake, or the meter had no room for it.
    early: Box<[u8]>,
    pub reader: Reader,
    /// Whole frames that the wire has not taken yet, and the sum of their sizes.
    outbox: VecDeque<Bytes>,
    backlog: usize,
    needs_flush: bool,
    /// Nothing more is queued: it was sent a close frame, or a write failed. A failed write ends no
    /// session, because the peer's own close frame may still wait to be read.
    pub is_finished: bool,
    /// It sent something, or made room for something, since the last tick.
    was_heard: bool,
    silence: Duration,
    was_pinged: bool,
    /// Bytes written to it that the slowest reader would not have read yet.
    unread: u32,
}

impl Peer {
    pub fn new(
        Socket { socket, early, has_extensions }: Socket,
        is_client: bool,
        config: &SessionsConfig,
    ) -> Self {
        let mut reader = Reader::new(is_client, config.message_size, rand::random());
        if has_extensions {
            reader.allow_extensions();
        }
        Self {
            socket,
            early: early.into(),
            reader,
            unread: 0,
            outbox: VecDeque::new(),
            backlog: 0,
            needs_flush: false,
            is_finished: false,
            was_heard: false,
            silence: Duration::ZERO,
            was_pinged: false,
        }
    }

    /// Bytes kept for it, and from it.
    pub fn held(&self) -> usize {
        self.backlog + self.reader.held()
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog > 0
    }

    pub fn is_blocked(&self) -> bool {
        self.has_backlog() || self.needs_flush
    }

    /// Reads once, and gives `pass` the frames that this completes.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        meter: &mut Meter,
        mut pass: impl FnMut(&mut Context<'_>, Cow<'_, [u8]>),
    ) -> Poll<Result<(), ReadError>> {
        if self.reader.is_closed() {
            return Poll::Pending;
        }
        BUFFER.with_borrow_mut(|buffer| {
            let early = mem::take(&mut self.early);
            let mut input = match &early[..] {
                [] if !self.reader.is_stalled() => {
                    ready!(self.poll_bytes(cx, buffer)).ok_or(ReadError::Gone)?
                }
                early => early,
            };
            self.was_heard = true;
            loop {
                match self.reader.next(&mut input, meter) {
                    Ok(Some(frames)) => pass(cx, frames),
                    Ok(None) => return Poll::Ready(Ok(())),
                    Err(stop) => {
                        self.early = input.into();
                        return Poll::Ready(Err(ReadError::Stopped(stop)));
                    }
                }
            }
        })
    }

    fn poll_bytes<'a>(&mut self, cx: &mut Context<'_>, buffer: &'a mut [u8]) -> Poll<Option<&'a [u8]>> {
        let mut read = ReadBuf::new(buffer);
        let size =
            ready!(Pin::new(&mut self.socket).poll_read(cx, &mut read)).map_or(0, |()| read.filled().len());
        Poll::Ready((size > 0).then_some(&buffer[..size]))
    }

    /// Writes what the wire takes at once, and keeps the rest for [`Self::poll_drain`].
    pub fn forward(&mut self, cx: &mut Context<'_>, frames: Cow<'_, [u8]>) {
        let mut written = 0;
        if self.outbox.is_empty() && !self.is_finished {
            self.needs_flush = true;
            // An error is met again when the rest is drained.
            if let Poll::Ready(Ok(size)) = Pin::new(&mut self.socket).poll_write(cx, &frames) {
                written = size;
                self.note_written(size);
            }
        }
        match frames {
            _ if written == frames.len() => {}
            Cow::Borrowed(frames) => self.queue(Bytes::copy_from_slice(&frames[written..])),
            Cow::Owned(frames) => self.queue(Bytes::from(frames).slice(written..)),
        }
    }

    fn note_written(&mut self, size: usize) {
        self.unread = self.unread.saturating_add(size.try_into().unwrap_or(u32::MAX));
    }

    fn queue(&mut self, frames: Bytes) {
        if !self.is_finished {
            self.backlog += frames.len();
            self.outbox.push_back(frames);
        }
    }

    /// Queues a frame of the gateway's own.
    pub fn send(&mut self, opcode: Opcode, payload: &[u8]) {
        let mask = (!self.reader.is_client()).then(rand::random);
        self.queue(frame::write(opcode, payload, mask).into());
        self.is_finished |= opcode == Opcode::Close;
    }

    pub fn close(&mut self, code: u16, reason: &str) {
        self.send(Opcode::Close, &[&code.to_be_bytes(), reason.as_bytes()].concat());
    }

    /// Ready once all that was sent has left.
    pub fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(frames) = self.outbox.front_mut() {
            self.needs_flush = true;
            let Ok(size @ 1..) = ready!(Pin::new(&mut self.socket).poll_write(cx, frames)) else {
                (self.outbox, self.backlog, self.is_finished) = (VecDeque::new(), 0, true);
                break;
            };
            frames.advance(size);
            self.backlog -= size;
            // The kernel takes a ping for a dead peer too.
            self.was_heard |= size > PING_BYTES_MAX;
            if frames.is_empty() {
                self.outbox.pop_front();
            }
            if self.outbox.is_empty() {
                self.outbox = VecDeque::new();
            }
            self.note_written(size);
        }
        if self.needs_flush {
            self.is_finished |= ready!(Pin::new(&mut self.socket).poll_flush(cx)).is_err();
            self.needs_flush = false;
        }
        Poll::Ready(())
    }

    /// Notes that `span` has passed, and pings a silent peer. False once it is taken for dead.
    /// A peer that is not `being_read` cannot be heard, so only its refusal to read counts against it.
    pub fn tick(&mut self, span: Duration, being_read: bool, ping_interval: Duration) -> bool {
        let read_in = |time: Duration| (time.as_secs_f64() * f64::from(SLOWEST_READ_RATE)) as u32;
        let unread_max = read_in(ping_interval).saturating_mul(CATCH_UP_INTERVALS_MAX);
        self.unread = self.unread.min(unread_max).saturating_sub(read_in(span));
        if mem::take(&mut self.was_heard) || !(being_read || self.is_blocked()) {
            (self.silence, self.was_pinged) = (Duration::ZERO, false);
            return true;
        }
        self.silence += span;
        if self.silence >= ping_interval && !mem::replace(&mut self.was_pinged, true) {
            let ping = self.reader.ping();
            self.send(Opcode::Ping, &ping);
            self.silence = ping_interval;
        }
        self.silence < 2 * ping_interval || self.unread > 0
    }

    /// Sends what is left, and reads until the peer hangs up: to close a socket with bytes unread
    /// would reset it, and the peer could lose our last frames.
    pub async fn finish_closing(&mut self) {
        let (mut is_shut, mut has_hung_up) = (false, false);
        poll_fn(|cx| {
            is_shut = is_shut
                || (self.poll_drain(cx).is_ready()
                    && Pin::new(&mut self.socket).poll_shutdown(cx).is_ready());
            while !has_hung_up {
                has_hung_up = ready!(
                    BUFFER.with_borrow_mut(|buffer| self.poll_bytes(cx, buffer).map(|bytes| bytes.is_none()))
                );
            }
            if is_shut { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
