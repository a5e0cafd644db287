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
use tollmesh_core::session::frame::Opcode;
use tollmesh_core::session::{Limit, MEGABYTE, Meter, Terms};
use tollmesh_store::journal::{Earner, Hold};

use super::buffers::Buffers;
use super::ending::Ending;
use super::handshake::Socket;
use super::peer::Peer;
use super::relay::Relay;
use super::requests::Requests;
use crate::gateway::Gateway;

/// Use is written down after each such part of the time or the data. A crash credits all since then.
const CHECKPOINTS: u32 = 20;
const BEAT_MIN: Duration = Duration::from_millis(250);
const BEAT_MAX: Duration = Duration::from_secs(10);
/// How long a peer has to answer a close frame, and then to read what is left for it.
const PARTING: Duration = Duration::from_secs(30);
const PARTING_AT_STOP: Duration = Duration::from_secs(2);

pub(super) enum Mode {
    Requests(Box<Requests>),
    Relay(Relay),
}

/// What both modes work on: the client's side of a session.
pub(super) struct Near {
    pub client: Peer,
    pub meter: Meter,
    pub buffers: Buffers,
}

pub(super) struct Session {
    gateway: Arc<Gateway>,
    hold: Hold,
    terms: Terms,
    began: Instant,
    recorded: Share,
    /// In bytes used.
    next_checkpoint: u64,
    /// Since one side of a relay sent a close frame.
    closing: Duration,
    near: Near,
    mode: Mode,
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
            began: Instant::now(),
            recorded: Share::default(),
            next_checkpoint: terms.bytes().div_ceil(CHECKPOINTS.into()),
            closing: Duration::ZERO,
            near: Near {
                client: Peer::new(client, true, &gateway.base.config.sessions),
                meter: Meter::new(terms.bytes()),
                buffers: Buffers::new(gateway.sessions.buffers.clone()),
            },
            mode,
            _place: place,
            gateway,
        });
        let greeting = session.greeting(cost);
        session.near.client.say(Opcode::Text, greeting.as_bytes());
        session
    }

    pub async fn run(mut self: Box<Self>) {
        let ending = self.serve().await;
        self.gateway.sessions.active.fetch_sub(1, Relaxed);
        Box::pin(self.end(ending)).await;
    }

    async fn serve(&mut self) -> Ending {
        let deadline = self.began + self.terms.duration();
        let beat = (self.terms.duration() / CHECKPOINTS).clamp(BEAT_MIN, BEAT_MAX);
        let beat = beat.min(self.gateway.base.config.sessions.ping_interval);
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
            let polled = self.poll_traffic(cx);
            if self.near.meter.used() >= self.next_checkpoint {
                self.checkpoint();
            }
            polled
        })
        .await
    }

    fn poll_traffic(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        match &mut self.mode {
            Mode::Requests(requests) => requests.poll(cx, &mut self.near),
            Mode::Relay(relay) => relay.poll(cx, &mut self.near),
        }
    }

    fn checkpoint(&mut self) {
        let (used, now) = (self.used(), self.gateway.engine.now());
        // With the journal failed the session goes on: it is paid for, and a restart credits the rest.
        if used > self.recorded && self.hold.step(Event::Used(used), self.earner(), now).is_ok() {
            self.recorded = used;
        }
        self.next_checkpoint = self.near.meter.used() + self.terms.bytes().div_ceil(CHECKPOINTS.into());
    }

    /// Writes down what is used, and looks for dead peers.
    fn beat(&mut self, span: Duration) -> Option<Ending> {
        self.checkpoint();
        if self.is_closing() {
            self.closing += span;
            return (self.closing > PARTING).then_some(Ending::Closed);
        }
        let (client, interval) = (&mut self.near.client, self.gateway.base.config.sessions.ping_interval);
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
        self.near.client.reader.is_closed()
            || matches!(&self.mode, Mode::Relay(relay) if relay.upstream.reader.is_closed())
    }

    fn used(&self) -> Share {
        let rates = self.gateway.base.config.sessions.rates(self.terms.model);
        self.terms.share_used(rates, self.began.elapsed(), self.near.meter.used())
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
        // A node could forge these endings, so it earns nothing from what they leave unused.
        let could_be_forged = matches!(ending, Ending::Expired(Limit::Data))
            || matches!(&self.mode, Mode::Relay(relay) if relay.upstream_closed_first);
        self.checkpoint();
        let earner = self.earner().filter(|_| !could_be_forged);
        let closed = Event::Closed { used: self.used(), cut_short: ending.cuts_short() };
        if let Err(error) = self.hold.commit(closed, earner, Vec::new(), self.gateway.engine.now()).await {
            tracing::warn!(run = %self.hold.id(), "a session's end was not recorded: {error}");
        }
        tracing::debug!(run = %self.hold.id(), bytes = self.near.meter.used(), "a session ended: {ending:?}");

        if let Ending::Expired(limit) = ending {
            let notice = self.expiry(limit);
            self.near.client.say(Opcode::Text, notice.as_bytes());
        }
        let Self { near: Near { client, .. }, mode, gateway, .. } = &mut *self;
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
        let megabytes = self.near.meter.used() as f64 / MEGABYTE as f64;
        let usage = format!(r#"{{"durationMinutes":{minutes},"dataMB":{megabytes}}}"#);
        format!(r#"{{"type":"session_expired","reason":"{}","finalUsage":{usage}}}"#, limit.reason())
    }
}
