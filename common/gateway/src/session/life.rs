//! A session from `session_start` to its last frame: its clock, its checkpoints, and how it ends.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep, sleep_until};
use tollmesh_core::money::Usd;
use tollmesh_core::node::served_by;
use tollmesh_core::run::{Event, Share};
use tollmesh_core::session::frame::{Opcode, code};
use tollmesh_core::session::{Limit, MEGABYTE, Meter, Stop, Terms};
use tollmesh_store::journal::{Earner, Hold};

use super::handshake::Socket;
use super::peer::{Halt, Peer, READ_BYTES};
use super::relay::Relay;
use super::requests::Requests;
use crate::budget::{Budget, Room};
use crate::gateway::Gateway;

/// How often use is written down. A crash credits all since the last time.
const BEAT: Duration = Duration::from_secs(10);
/// How long a peer has to answer a close frame, and then to read what is left for it.
const PARTING: Duration = Duration::from_secs(30);
const PARTING_AT_STOP: Duration = Duration::from_secs(2);
/// What a session holds without asking, so that small messages pass however full the budget is.
const ALLOWANCE: usize = 2 * READ_BYTES;

pub(super) enum Mode {
    Requests(Box<Requests>),
    Relay(Relay),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Ending {
    /// By a close frame, from either side.
    Closed,
    Expired(Limit),
    ClientGone,
    ClientViolation(u16, &'static str),
    /// Or the node in between.
    UpstreamGone,
    UpstreamViolation(u16, &'static str),
    NoRoom,
    Stopping,
}

impl Ending {
    pub fn of_client(halt: Halt) -> Self {
        match halt {
            Halt::Gone => Self::ClientGone,
            Halt::Stopped(Stop::OutOfData) => Self::Expired(Limit::Data),
            Halt::Stopped(Stop::Violation(code, reason)) => Self::ClientViolation(code, reason),
        }
    }

    /// Whether the rest is credited.
    fn cuts_short(self) -> bool {
        matches!(self, Self::UpstreamGone | Self::UpstreamViolation(..) | Self::NoRoom | Self::Stopping)
    }

    /// The close codes and reasons for the client and for an upstream.
    fn last_words(self) -> [(u16, &'static str); 2] {
        let away = (code::GOING_AWAY, "");
        match self {
            Self::Closed => [(code::NORMAL, ""); 2],
            Self::Expired(limit) => [(code::NORMAL, limit.reason()), away],
            Self::ClientGone => [(code::GOING_AWAY, "no answer to a ping"), away],
            Self::ClientViolation(code, reason) => [(code, reason), away],
            Self::UpstreamGone => [(code::FAILED, "the upstream or its node was lost"), away],
            Self::UpstreamViolation(code, reason) => [(code::FAILED, reason), (code, reason)],
            Self::NoRoom => [(code::TRY_LATER, "the gateway has no room for this message"), away],
            Self::Stopping => [(code::GOING_AWAY, "the gateway is stopping"), away],
        }
    }
}

/// A session's part of the memory that all sessions share.
pub(super) struct Buffers {
    budget: Arc<Budget>,
    taken: Option<(Room, usize)>,
}

impl Buffers {
    /// Whether the session may hold `bytes` in all.
    pub fn fit(&mut self, bytes: usize) -> bool {
        let needed = bytes.saturating_sub(ALLOWANCE);
        if needed == 0 {
            self.taken = None;
            return true;
        }
        let (room, taken) = self.taken.get_or_insert_with(|| (self.budget.room(), 0));
        if needed > *taken && room.take(needed - *taken).is_ok() {
            *taken = needed;
        }
        needed <= *taken
    }
}

pub(super) struct Session {
    gateway: Arc<Gateway>,
    hold: Hold,
    terms: Terms,
    meter: Meter,
    began: Instant,
    recorded: Share,
    /// Since one side of a relay sent a close frame.
    closing: Duration,
    client: Peer,
    mode: Mode,
    buffers: Buffers,
    _place: OwnedSemaphorePermit,
}

impl Session {
    pub fn start(
        gateway: Arc<Gateway>,
        hold: Hold,
        terms: Terms,
        cost: Usd,
        client: Socket,
        mode: Mode,
        place: OwnedSemaphorePermit,
    ) -> Box<Self> {
        gateway.sessions.active.fetch_add(1, Relaxed);
        let mut session = Box::new(Self {
            hold,
            terms,
            meter: Meter::new(terms.bytes()),
            began: Instant::now(),
            recorded: Share::default(),
            closing: Duration::ZERO,
            client: Peer::new(client, true, &gateway.base.config.sessions),
            mode,
            buffers: Buffers { budget: gateway.sessions.buffers.clone(), taken: None },
            _place: place,
            gateway,
        });
        let greeting = session.greeting(cost);
        session.client.say(Opcode::Text, greeting.as_bytes());
        session
    }

    pub async fn run(mut self: Box<Self>) {
        let ending = self.serve().await;
        self.gateway.sessions.active.fetch_sub(1, Relaxed);
        Box::pin(self.end(ending)).await;
    }

    async fn serve(&mut self) -> Ending {
        let deadline = self.began + self.terms.duration();
        let beat = BEAT.min(self.gateway.base.config.sessions.ping_interval);
        let mut timer = pin!(sleep_until(deadline.min(self.began + beat)));
        // A token of its own, since looking at one takes its lock.
        let stopping = self.gateway.engine.stopping.child_token();
        let mut stopped = pin!(stopping.cancelled());
        poll_fn(|cx| {
            if stopped.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Ending::Stopping);
            }
            while timer.as_mut().poll(cx).is_ready() {
                let now = Instant::now();
                let ending =
                    if now >= deadline { Some(Ending::Expired(Limit::Time)) } else { self.beat(beat) };
                if let Some(ending) = ending {
                    return Poll::Ready(ending);
                }
                timer.as_mut().reset(deadline.min(now + beat));
            }
            self.poll_traffic(cx)
        })
        .await
    }

    fn poll_traffic(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let Self { client, meter, buffers, .. } = self;
        match &mut self.mode {
            Mode::Requests(requests) => requests.poll(cx, client, meter, buffers),
            Mode::Relay(relay) => relay.poll(cx, client, meter, buffers),
        }
    }

    /// Writes down what is used, and looks for dead peers.
    fn beat(&mut self, span: Duration) -> Option<Ending> {
        let used = self.used();
        // With the journal failed the session goes on: it is paid for, and a restart credits the rest.
        if used > self.recorded
            && self.hold.step(Event::Used(used), self.earner(), self.gateway.engine.now()).is_ok()
        {
            self.recorded = used;
        }
        if self.is_closing() {
            self.closing += span;
            return (self.closing > PARTING).then_some(Ending::Closed);
        }
        let (client, interval) = (&mut self.client, self.gateway.base.config.sessions.ping_interval);
        match &mut self.mode {
            Mode::Requests(requests) => {
                (!client.beat(span, requests.is_reading(), interval)).then_some(Ending::ClientGone)
            }
            Mode::Relay(Relay { upstream, .. }) => {
                let (reads_client, reads_upstream) = (!upstream.is_blocked(), !client.is_blocked());
                if !client.beat(span, reads_client, interval) {
                    return Some(Ending::ClientGone);
                }
                (!upstream.beat(span, reads_upstream, interval)).then_some(Ending::UpstreamGone)
            }
        }
    }

    fn is_closing(&self) -> bool {
        self.client.reader.is_closed()
            || matches!(&self.mode, Mode::Relay(relay) if relay.upstream.reader.is_closed())
    }

    fn used(&self) -> Share {
        let rates = self.gateway.base.config.sessions.rates(self.terms.model);
        self.terms.share_used(rates, self.began.elapsed(), self.meter.used())
    }

    fn earner(&self) -> Option<Earner> {
        match &self.mode {
            Mode::Requests(requests) => requests.placement.earner(),
            Mode::Relay(relay) => relay.node.as_ref().map(|node| node.earner()),
        }
    }

    /// The money is settled first, so that a client who sees the end can also see its credit.
    async fn end(mut self: Box<Self>, ending: Ending) {
        let ending = if self.is_closing() && ending.cuts_short() { Ending::Closed } else { ending };
        if let Mode::Requests(requests) = &mut self.mode {
            requests.abandon();
        }
        let closed = Event::Closed { used: self.used(), cut_short: ending.cuts_short() };
        if let Err(error) =
            self.hold.commit(closed, self.earner(), Vec::new(), self.gateway.engine.now()).await
        {
            tracing::warn!(run = %self.hold.id(), "a session's end was not recorded: {error}");
        }
        tracing::debug!(run = %self.hold.id(), bytes = self.meter.used(), "a session ended: {ending:?}");

        if let Ending::Expired(limit) = ending {
            let notice = self.expiry(limit);
            self.client.say(Opcode::Text, notice.as_bytes());
        }
        let Self { client, mode, gateway, .. } = &mut *self;
        let upstream = match mode {
            Mode::Requests(_) => None,
            Mode::Relay(relay) => Some(&mut relay.upstream),
        };
        let peers = [client].into_iter().chain(upstream).zip(ending.last_words());
        let partings = peers.map(|(peer, (code, reason))| {
            peer.close(code, reason);
            peer.part()
        });
        let stopped = async {
            gateway.engine.stopping.cancelled().await;
            sleep(PARTING_AT_STOP).await;
        };
        tokio::select! {
            _ = futures_util::future::join_all(partings) => {}
            () = sleep(PARTING) => {}
            () = stopped => {}
        }
    }

    fn greeting(&self, cost: Usd) -> String {
        let id = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        let (model, node) = (self.terms.model.name(), served_by(self.earner().map(|earner| earner.node)));
        let (seconds, megabytes) =
            (self.terms.duration().as_millis() as f64 / 1000.0, self.terms.megabytes());
        let rates = self.gateway.base.config.sessions.rates(self.terms.model);
        let (minute, megabyte) = (rates.minute, rates.megabyte);
        let limits = format!(r#"{{"timeSeconds":{seconds},"dataMB":{megabytes}}}"#);
        let pricing = format!(r#"{{"totalCost":{cost},"pricePerMinute":{minute},"pricePerMB":{megabyte}}}"#);
        let names = format!(r#""sessionId":"{id}","model":"{model}","served_by":"{node}""#);
        format!(r#"{{"type":"session_start",{names},"limits":{limits},"pricing":{pricing}}}"#)
    }

    fn expiry(&self, limit: Limit) -> String {
        let minutes = self.began.elapsed().min(self.terms.duration()).as_millis() as f64 / 60_000.0;
        let megabytes = self.meter.used() as f64 / MEGABYTE as f64;
        let usage = format!(r#"{{"durationMinutes":{minutes},"dataMB":{megabytes}}}"#);
        format!(r#"{{"type":"session_expired","reason":"{}","finalUsage":{usage}}}"#, limit.reason())
    }
}
