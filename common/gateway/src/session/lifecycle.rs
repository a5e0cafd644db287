//! A session from `session_start` to its last frame: its clock, its checkpoints, and how it ends.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tollmesh_core::money::Usd;
use tollmesh_core::run::{Earner, Event, Share};
use tollmesh_core::session::frame::Opcode;
use tollmesh_core::session::{Limit, Meter, Terms};
use tollmesh_core::shares::{Eviction, Permit};
use tollmesh_store::journal::RunLock;

use super::buffers::Buffers;
use super::client_side::ClientSide;
use super::close::CloseCause;
use super::handshake::Socket;
use super::notices;
use super::peer::{Peer, READ_BYTES};
use super::relay::Relay;
use super::requests::Requests;
use super::service::SessionService;

/// Use is written down after each such part of the time or the data. A crash credits all since then.
const CHECKPOINTS: u32 = 20;
const TICK_MIN: Duration = Duration::from_millis(250);
const TICK_MAX: Duration = Duration::from_secs(10);
/// How long a peer has to answer a close frame, and then to read what is left for it.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);
const CLOSE_TIMEOUT_AT_STOP: Duration = Duration::from_secs(2);
/// The same, for a client that has large replies still to read.
const READ_TIMEOUT_AT_STOP: Duration = Duration::from_secs(10);

pub(super) enum Mode {
    Requests(Box<Requests>),
    Relay(Relay),
}

pub(super) struct Session {
    service: Arc<SessionService>,
    lock: RunLock,
    terms: Terms,
    began: Instant,
    recorded: Share,
    /// In bytes used.
    next_checkpoint: u64,
    /// Since one side of a relay sent a close frame.
    closing: Duration,
    side: ClientSide,
    mode: Mode,
    /// Bytes that had been used at the last tick.
    used_at_tick: u64,
    eviction: Arc<Eviction>,
    _slot: Permit,
}

impl Session {
    pub fn start(
        service: Arc<SessionService>,
        lock: RunLock,
        terms: Terms,
        cost: Usd,
        client: Socket,
        mode: Mode,
        (slot, eviction): (Permit, Arc<Eviction>),
    ) -> Box<Self> {
        service.counters.sessions.fetch_add(1, Relaxed);
        let mut session = Box::new(Self {
            lock,
            terms,
            began: Instant::now(),
            recorded: Share::default(),
            next_checkpoint: terms.bytes().div_ceil(CHECKPOINTS.into()),
            closing: Duration::ZERO,
            side: ClientSide {
                client: Peer::new(client, true, &service.config),
                meter: Meter::new(terms.bytes()),
                buffers: Buffers::new(&service.buffers, slot.caller()),
            },
            mode,
            used_at_tick: 0,
            eviction,
            _slot: slot,
            service,
        });
        let greeting =
            notices::session_start(terms, session.service.config.rates(terms.model), cost, session.node());
        session.side.client.send(Opcode::Text, greeting.as_bytes());
        session
    }

    pub async fn run(mut self: Box<Self>) {
        let cause = self.serve().await;
        self.service.counters.sessions.fetch_sub(1, Relaxed);
        Box::pin(self.end(cause)).await;
    }

    async fn serve(&mut self) -> CloseCause {
        let deadline = self.began + self.terms.duration();
        let tick = (self.terms.duration() / CHECKPOINTS).clamp(TICK_MIN, TICK_MAX);
        let tick = tick.min(self.service.config.ping_interval);
        let mut timer = pin!(sleep_until(deadline.min(self.began + tick)));
        // A token of its own, since looking at one takes its lock.
        let stopping = self.service.checkout.engine.stopping.child_token();
        let (mut stopped, mut is_stopping) = (pin!(stopping.cancelled()), false);
        poll_fn(|cx| {
            is_stopping = is_stopping || stopped.as_mut().poll(cx).is_ready();
            if is_stopping {
                return match &mut self.mode {
                    Mode::Requests(requests) => requests.poll_finish(cx, &mut self.side),
                    Mode::Relay(_) => Poll::Ready(CloseCause::Stopping),
                };
            }
            while timer.as_mut().poll(cx).is_ready() {
                let now = Instant::now();
                let cause =
                    if now >= deadline { Some(CloseCause::Expired(Limit::Time)) } else { self.tick(tick) };
                if let Some(cause) = cause {
                    return Poll::Ready(cause);
                }
                timer.as_mut().reset(deadline.min(now + tick));
            }
            let polled = self.poll_traffic(cx);
            if self.side.meter.used() >= self.next_checkpoint {
                self.checkpoint();
            }
            if self.side.meter.used() > self.used_at_tick {
                self.set_busy(true);
            }
            let is_evicted =
                self.eviction.poll_evicted(cx).is_ready() || self.side.buffers.poll_evicted(cx).is_ready();
            if polled.is_pending() && is_evicted { Poll::Ready(CloseCause::Evicted) } else { polled }
        })
        .await
    }

    fn set_busy(&self, is_busy: bool) {
        self.eviction.set_busy(is_busy);
        self.side.buffers.set_busy(is_busy);
    }

    fn poll_traffic(&mut self, cx: &mut Context<'_>) -> Poll<CloseCause> {
        match &mut self.mode {
            Mode::Requests(requests) => requests.poll(cx, &mut self.side),
            Mode::Relay(relay) => relay.poll(cx, &mut self.side),
        }
    }

    fn checkpoint(&mut self) {
        let (used, now) = (self.used(), self.service.checkout.engine.now());
        // With the journal failed the session goes on: it is paid for, and a restart credits the rest.
        if used > self.recorded && self.lock.step(Event::Used(used), self.earner(), now).is_ok() {
            self.recorded = used;
        }
        self.next_checkpoint = self.side.meter.used() + self.terms.bytes().div_ceil(CHECKPOINTS.into());
    }

    /// Writes down what is used, and looks for dead peers. A session that did nothing for a whole tick is idle.
    fn tick(&mut self, span: Duration) -> Option<CloseCause> {
        self.checkpoint();
        let has_traffic =
            std::mem::replace(&mut self.used_at_tick, self.side.meter.used()) < self.used_at_tick;
        self.set_busy(has_traffic || matches!(&self.mode, Mode::Requests(requests) if requests.is_running()));
        if self.is_closing() {
            self.closing += span;
            return (self.closing > CLOSE_TIMEOUT).then_some(CloseCause::Closed);
        }
        let (client, interval) = (&mut self.side.client, self.service.config.ping_interval);
        match &mut self.mode {
            Mode::Requests(requests) => {
                (!client.tick(span, requests.is_reading(), interval)).then_some(CloseCause::ClientGone)
            }
            Mode::Relay(Relay { upstream, .. }) => {
                let (reads_client, reads_upstream) = (!upstream.is_blocked(), !client.is_blocked());
                if !client.tick(span, reads_client, interval) {
                    return Some(CloseCause::ClientGone);
                }
                (!upstream.tick(span, reads_upstream, interval)).then_some(CloseCause::UpstreamGone)
            }
        }
    }

    fn is_closing(&self) -> bool {
        self.side.client.reader.is_closed()
            || matches!(&self.mode, Mode::Relay(relay) if relay.upstream.reader.is_closed())
    }

    fn used(&self) -> Share {
        let rates = self.service.config.rates(self.terms.model);
        self.terms.share_used(rates, self.began.elapsed(), self.side.meter.used())
    }

    fn node(&self) -> Option<Earner> {
        match &self.mode {
            Mode::Requests(requests) => requests.placement.node(),
            Mode::Relay(relay) => relay.node.as_ref().map(|node| node.earner()),
        }
    }

    fn earner(&self) -> Option<Earner> {
        match &self.mode {
            Mode::Requests(requests) => requests.placement.earner(),
            Mode::Relay(_) => self.node(),
        }
    }

    /// The money is settled first, so that a client who sees the end can also see its credit.
    async fn end(mut self: Box<Self>, cause: CloseCause) {
        let cause = if self.is_closing() && cause.cuts_short() { CloseCause::Closed } else { cause };
        if let Mode::Requests(requests) = &mut self.mode {
            requests.abandon();
        }
        // A node could forge these endings, so it earns nothing from what they leave unused.
        let could_be_forged = matches!(cause, CloseCause::Expired(Limit::Data))
            || matches!(&self.mode, Mode::Relay(relay) if relay.upstream_closed_first);
        self.checkpoint();
        let earner = self.earner().filter(|_| !could_be_forged);
        let closed = Event::Closed { used: self.used(), cut_short: cause.cuts_short() };
        if let Err(error) =
            self.lock.commit(closed, earner, Vec::new(), self.service.checkout.engine.now()).await
        {
            tracing::warn!(run = %self.lock.id(), "a session's end was not recorded: {error}");
        }
        tracing::debug!(run = %self.lock.id(), bytes = self.side.meter.used(), "a session ended: {cause:?}");

        if let CloseCause::Expired(limit) = cause {
            let notice = notices::session_expired(
                limit,
                self.began.elapsed().min(self.terms.duration()),
                self.side.meter.used(),
            );
            self.side.client.send(Opcode::Text, notice.as_bytes());
        }
        let has_replies = matches!(self.mode, Mode::Requests(_)) && self.side.client.held() > READ_BYTES;
        let Self { side: ClientSide { client, .. }, mode, service, .. } = &mut *self;
        let upstream = match mode {
            Mode::Requests(_) => None,
            Mode::Relay(relay) => Some(&mut relay.upstream),
        };
        let peers = [client].into_iter().chain(upstream).zip(cause.close_frames());
        let closings = peers.map(|(peer, (code, reason))| {
            peer.close(code, reason);
            peer.finish_closing()
        });
        let stopped = async {
            service.checkout.engine.stopping.cancelled().await;
            sleep(if has_replies { READ_TIMEOUT_AT_STOP } else { CLOSE_TIMEOUT_AT_STOP }).await;
        };
        tokio::select! {
            _ = futures_util::future::join_all(closings) => {}
            () = sleep(CLOSE_TIMEOUT) => {}
            () = stopped => {}
        }
    }
}
