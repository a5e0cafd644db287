//! A session from its 101 to its last frame: its clock, its traffic, and how it ends.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep, sleep_until};
use tollmesh_core::run::Earner;
use tollmesh_core::session::Limit;
use tollmesh_core::session::frame::Opcode;
use tollmesh_core::shares::{Eviction, Permit};

use super::billing::Billing;
use super::buffers::Buffers;
use super::client_side::ClientSide;
use super::close::CloseCause;
use super::handshake::Socket;
use super::notices;
use super::peer::{Peer, READ_BYTES};
use super::relay::Relay;
use super::requests::Requests;
use super::service::SessionService;

/// How long a peer has to answer a close frame, and then to read what is left for it.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);
const CLOSE_TIMEOUT_AT_STOP: Duration = Duration::from_secs(2);
/// The same, for a client that has large replies still to read.
const READ_TIMEOUT_AT_STOP: Duration = Duration::from_secs(10);

pub(super) enum Mode {
    Requests(Box<Requests>),
    Relay(Relay),
}

impl Mode {
    /// The node that serves it first.
    pub fn node(&self) -> Option<Earner> {
        match self {
            Self::Requests(requests) => requests.placement.node(),
            Self::Relay(relay) => relay.node.as_ref().map(|node| node.earner()),
        }
    }

    /// Who earns from the use that is about to be recorded.
    fn earner(&self) -> Option<Earner> {
        match self {
            Self::Requests(requests) => requests.placement.earner(),
            Self::Relay(_) => self.node(),
        }
    }
}

pub(super) struct Session {
    service: Arc<SessionService>,
    billing: Billing,
    has_greeting: bool,
    /// Ticks since one side of a relay sent a close frame.
    closing_ticks: u32,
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
        mut billing: Billing,
        client: Socket,
        mode: Mode,
        greeting: Option<String>,
        (slot, eviction): (Permit, Arc<Eviction>),
    ) -> Box<Self> {
        service.counters.sessions.fetch_add(1, Relaxed);
        let mut side = ClientSide {
            client: Peer::new(client, true, &service.config),
            meter: billing.meter(),
            buffers: Buffers::new(&service.buffers, slot.caller()),
        };
        greeting.iter().for_each(|greeting| side.client.send(Opcode::Text, greeting.as_bytes()));
        if let Mode::Requests(requests) = &mode {
            requests.placement.budget.grow(0, billing.can_grow(&side.meter));
        }
        let has_greeting = greeting.is_some();
        Box::new(Self {
            service,
            billing,
            has_greeting,
            closing_ticks: 0,
            side,
            mode,
            used_at_tick: 0,
            eviction,
            _slot: slot,
        })
    }

    pub async fn run(mut self: Box<Self>) {
        let cause = self.serve().await;
        self.service.counters.sessions.fetch_sub(1, Relaxed);
        Box::pin(self.end(cause)).await;
    }

    fn tick_interval(&self) -> Duration {
        self.billing.tick_interval().min(self.service.config.ping_interval)
    }

    /// The earlier of the next tick and the next deadline.
    fn wake_at(&self, next_tick: Instant) -> Instant {
        self.billing.deadline().map_or(next_tick, |deadline| deadline.min(next_tick))
    }

    async fn serve(&mut self) -> CloseCause {
        let mut next_tick = Instant::now() + self.tick_interval();
        let mut timer = pin!(sleep_until(self.wake_at(next_tick)));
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
            self.advance(cx, timer.as_mut(), &mut next_tick).err().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Does all that can be done now. An error ends the session.
    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        mut timer: Pin<&mut Sleep>,
        next_tick: &mut Instant,
    ) -> Result<(), CloseCause> {
        if self.billing.is_lost() {
            return Err(CloseCause::PaymentsUnavailable);
        }
        loop {
            while timer.as_mut().poll(cx).is_ready() {
                let now = Instant::now();
                if now >= *next_tick {
                    self.tick()?;
                    *next_tick = now + self.tick_interval();
                }
                self.billing.check_time(now)?;
                timer.as_mut().reset(self.wake_at(*next_tick));
            }
            if !self.billing.is_stalled() {
                match self.poll_traffic(cx) {
                    Poll::Ready(CloseCause::Expired(Limit::Data)) => {
                        self.billing.stall(&mut self.side.meter)?
                    }
                    Poll::Ready(cause) => return Err(cause),
                    Poll::Pending => {}
                }
            }
            if self.billing.is_checkpoint_due(&self.side.meter) {
                self.billing.checkpoint(&mut self.side.meter, self.mode.earner());
            }
            if matches!(&self.mode, Mode::Requests(requests) if requests.wants_money()) {
                self.billing.renew_early();
            }
            let (left, meter) = (self.side.meter.left(), &mut self.side.meter);
            let Poll::Ready(renewed) = self.billing.poll_renewal(cx, meter) else { break };
            renewed?;
            if let Mode::Requests(requests) = &self.mode {
                requests
                    .placement
                    .budget
                    .grow(meter.left().saturating_sub(left), self.billing.can_grow(meter));
            }
            timer.as_mut().reset(self.wake_at(*next_tick));
        }
        if self.side.meter.used() > self.used_at_tick {
            self.set_busy(true);
        }
        let is_evicted =
            self.eviction.poll_evicted(cx).is_ready() || self.side.buffers.poll_evicted(cx).is_ready();
        if is_evicted { Err(CloseCause::Evicted) } else { Ok(()) }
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

    /// Writes down what is used, and looks for dead peers. A session that did nothing for a whole tick is idle.
    fn tick(&mut self) -> Result<(), CloseCause> {
        let (span, interval) = (self.tick_interval(), self.service.config.ping_interval);
        self.billing.tick(&mut self.side.meter, self.mode.earner());
        let has_traffic =
            std::mem::replace(&mut self.used_at_tick, self.side.meter.used()) < self.used_at_tick;
        self.set_busy(has_traffic || matches!(&self.mode, Mode::Requests(requests) if requests.is_running()));
        if self.is_closing() {
            self.closing_ticks += 1;
            return if span * self.closing_ticks > CLOSE_TIMEOUT { Err(CloseCause::Closed) } else { Ok(()) };
        }
        // Nobody is read while the session waits for money.
        if self.billing.is_stalled() {
            return Ok(());
        }
        let client = &mut self.side.client;
        let (reads_client, upstream) = match &mut self.mode {
            Mode::Requests(requests) => (requests.is_reading(), None),
            Mode::Relay(Relay { upstream, .. }) => (!upstream.is_blocked(), Some(upstream)),
        };
        let reads_upstream = !client.is_blocked();
        if !client.tick(span, reads_client, interval) {
            return Err(CloseCause::ClientGone);
        }
        let is_alive = upstream.is_none_or(|upstream| upstream.tick(span, reads_upstream, interval));
        if is_alive { Ok(()) } else { Err(CloseCause::UpstreamGone) }
    }

    fn is_closing(&self) -> bool {
        self.side.client.reader.is_closed()
            || matches!(&self.mode, Mode::Relay(relay) if relay.upstream.reader.is_closed())
    }

    /// The money is settled first, so that a client who sees the end can also see its credit.
    async fn end(mut self: Box<Self>, cause: CloseCause) {
        let cause = if self.is_closing() && cause.cuts_short() { CloseCause::Closed } else { cause };
        if let Mode::Requests(requests) = &mut self.mode {
            requests.abandon(&mut self.side.meter).await;
        }
        let (run, elapsed, bytes) = (self.billing.run(), self.billing.elapsed(), self.side.meter.used());
        match self.billing.close(&self.side.meter, self.mode.earner()).await {
            Ok(usd) => tracing::debug!(%run, bytes, %usd, "a session ended: {cause:?}"),
            Err(error) => tracing::warn!(%run, "a session's end was not recorded: {error}"),
        }

        let has_greeting = self.has_greeting;
        if let (CloseCause::Expired(limit), true) = (cause, has_greeting) {
            self.side.client.send(Opcode::Text, notices::session_expired(limit, elapsed, bytes).as_bytes());
        }
        let has_replies = matches!(self.mode, Mode::Requests(_)) && self.side.client.held() > READ_BYTES;
        let Self { side: ClientSide { client, .. }, mode, service, .. } = &mut *self;
        let upstream = match mode {
            Mode::Requests(_) => None,
            Mode::Relay(relay) => Some(&mut relay.upstream),
        };
        let peers = [client].into_iter().chain(upstream).zip(cause.close_frames(has_greeting));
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
