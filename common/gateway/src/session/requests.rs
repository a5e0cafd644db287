//! A session whose messages are HTTP requests. Past its limits they wait, unread, and none is refused.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep};
use tollmesh_core::session::frame::{self, Opcode};
use tollmesh_core::session::{Limit, Meter, Stop};

use super::client_side::ClientSide;
use super::close::CloseCause;
use super::fetch_budget::Allowance;
use super::message::{OutOfData, Placement, Reply};
use super::peer::{Peer, ReadError};

const BURST: Duration = Duration::from_secs(2);

/// `Continue(true)` if something was done, so that more may be possible now.
type Step = ControlFlow<CloseCause, bool>;

pub(super) struct Requests {
    pub placement: Arc<Placement>,
    /// What one read brought, and is not yet acted on. Nothing more is read until it is.
    waiting: VecDeque<(Opcode, Vec<u8>)>,
    waiting_bytes: usize,
    running: JoinSet<Result<Reply, OutOfData>>,
    /// A reply for which the meter had no room.
    undelivered: Option<Reply>,
    /// When the session will have its whole burst back.
    burst_restored_at: Instant,
    pause: Pin<Box<Sleep>>,
}

impl Requests {
    pub fn new(placement: Placement) -> Self {
        Self {
            placement: Arc::new(placement),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            running: JoinSet::new(),
            undelivered: None,
            burst_restored_at: Instant::now(),
            pause: Box::pin(sleep(Duration::ZERO)),
        }
    }

    pub fn is_reading(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    fn has_request_waiting(&self) -> bool {
        matches!(self.waiting.front(), Some((Opcode::Text | Opcode::Binary, _)))
    }

    /// A write cannot be sent again, so on a key no request starts until the largest reply is paid for.
    fn is_short(&self) -> bool {
        self.placement.budget.is_short(self.placement.service.upstream.limits.get().reply_size)
    }

    pub fn wants_money(&self) -> bool {
        (self.has_request_waiting() || self.is_running()) && self.is_short()
    }

    /// For a clean stop: starts no more requests, and ends once those that have started are answered.
    pub fn poll_finish(&mut self, cx: &mut Context<'_>, side: &mut ClientSide) -> Poll<CloseCause> {
        self.placement.budget.grow(0, false);
        loop {
            let _ = side.client.poll_drain(cx);
            match self.reply(cx, side) {
                ControlFlow::Break(cause) => return Poll::Ready(cause),
                ControlFlow::Continue(true) => {}
                ControlFlow::Continue(false) if self.is_running() => return Poll::Pending,
                ControlFlow::Continue(false) => return Poll::Ready(CloseCause::Stopping),
            }
        }
    }

    /// Writes that have started run to their end, so that none is torn off halfway. Reads stop. Both count for
    /// what came of them.
    pub async fn abandon(&mut self, meter: &mut Meter) {
        self.placement.budget.lower_to(0);
        self.placement.budget.grow(0, false);
        self.placement.stop_reads().await;
        let mut undelivered = self.undelivered.take().map_or(0, |reply| reply.fetched);
        while let Some(joined) = self.running.join_next().await {
            undelivered += joined.ok().and_then(Result::ok).map_or(0, |reply| reply.fetched);
        }
        meter.spend_up_to(undelivered + self.placement.budget.take_wasted());
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, side: &mut ClientSide) -> Poll<CloseCause> {
        loop {
            match self.step(cx, side) {
                ControlFlow::Break(cause) => return Poll::Ready(cause),
                ControlFlow::Continue(true) => {}
                ControlFlow::Continue(false) => return Poll::Pending,
            }
        }
    }

    fn step(&mut self, cx: &mut Context<'_>, side: &mut ClientSide) -> Step {
        // Replies are taken even from a client that is not reading, to free their room in the proxy's budget.
        let replied = self.reply(cx, side)?;
        let ClientSide { client, meter, buffers } = side;
        let advanced = match client.poll_drain(cx) {
            Poll::Pending => false,
            Poll::Ready(()) if self.waiting.is_empty() => self.read(cx, client, meter)?,
            Poll::Ready(()) => self.act(cx, client, meter)?,
        };
        // An error in a reply's place is small, and must pass however full the budget is.
        if !client.is_blocked() && buffers.fit(client.held() + self.waiting_bytes).is_err() {
            return ControlFlow::Break(CloseCause::OutOfMemory);
        }
        ControlFlow::Continue(replied || advanced)
    }

    fn reply(&mut self, cx: &mut Context<'_>, side: &mut ClientSide) -> Step {
        let joined = match self.undelivered.take() {
            Some(reply) => Ok(Ok(reply)),
            None => match self.running.poll_join_next(cx) {
                Poll::Ready(Some(joined)) => joined,
                Poll::Ready(None) | Poll::Pending => return ControlFlow::Continue(false),
            },
        };
        side.meter.spend_up_to(self.placement.budget.take_wasted());
        let mut reply = match joined {
            Ok(Ok(reply)) => reply,
            Ok(Err(OutOfData)) => return ControlFlow::Break(CloseCause::Expired(Limit::Data)),
            Err(_) => return ControlFlow::Continue(true),
        };
        let (ClientSide { client, meter, buffers }, size) = (side, reply.text.len());
        if meter.afford(size as u64).is_ok()
            && let Err(limit) = buffers.fit(client.held() + self.waiting_bytes + size)
        {
            // A payer that does not read must not fetch for free. One that others have crowded out pays nothing.
            meter.spend_up_to(if limit.is_own_share { reply.fetched } else { 0 });
            reply = reply.dropped("the request ran, and sessions.buffer_size has no room for its reply");
        }
        if meter.spend(reply.text.len() as u64).is_err() {
            self.undelivered = Some(reply);
            return ControlFlow::Break(CloseCause::Expired(Limit::Data));
        }
        client.send(Opcode::Text, &reply.text);
        ControlFlow::Continue(true)
    }

    fn read(&mut self, cx: &mut Context<'_>, client: &mut Peer, meter: &mut Meter) -> Step {
        let read = client.poll_read(cx, meter, |_, frames| {
            let mut frames = &frames[..];
            while let Some(message) = frame::take_message(&mut frames) {
                self.waiting_bytes += message.1.len();
                self.waiting.push_back(message);
            }
        });
        let Poll::Ready(read) = read else { return ControlFlow::Continue(false) };
        or_end(read)?;
        ControlFlow::Continue(true)
    }

    fn act(&mut self, cx: &mut Context<'_>, client: &mut Peer, meter: &Meter) -> Step {
        let is_request = self.has_request_waiting();
        self.placement.budget.lower_to(meter.left());
        let allowance = if is_request { self.take_turn(cx) } else { None };
        if is_request && allowance.is_none() {
            return ControlFlow::Continue(false);
        }
        let Some((opcode, payload)) = self.waiting.pop_front() else { return ControlFlow::Continue(false) };
        self.waiting_bytes -= payload.len();
        if self.waiting.is_empty() {
            self.waiting.shrink_to(4);
        }
        match opcode {
            Opcode::Text if str::from_utf8(&payload).is_err() => {
                or_end(Err(ReadError::Stopped(Stop::NOT_UTF8)))?
            }
            Opcode::Text | Opcode::Binary => {
                let tasks = &self.placement.service.checkout.engine.tasks;
                if let Some(allowance) = allowance {
                    self.running.spawn(tasks.track_future(self.placement.clone().answer(payload, allowance)));
                }
            }
            Opcode::Ping => client.send(Opcode::Pong, &payload),
            Opcode::Close => {
                client.send(Opcode::Close, &payload);
                return ControlFlow::Break(CloseCause::Closed);
            }
            Opcode::Pong | Opcode::Continuation => {}
        }
        ControlFlow::Continue(true)
    }

    /// The allowance of one more request, if it may start now. If not, the task is woken when one may.
    fn take_turn(&mut self, cx: &mut Context<'_>) -> Option<Allowance> {
        let config = &self.placement.service.config;
        if self.running.len() >= config.requests_in_flight || self.is_short() {
            return None;
        }
        let allowance = self.placement.budget.allowance(self.running.len())?;
        let Some(cost) = Duration::from_secs(1).checked_div(config.requests_per_second) else {
            return Some(allowance);
        };
        let now = Instant::now();
        let burst_restored_at = self.burst_restored_at.max(now) + cost;
        if burst_restored_at > now + BURST {
            self.pause.as_mut().reset(burst_restored_at - BURST);
            if self.pause.as_mut().poll(cx).is_pending() {
                return None;
            }
        }
        self.burst_restored_at = burst_restored_at;
        Some(allowance)
    }
}

fn or_end(result: Result<(), ReadError>) -> ControlFlow<CloseCause> {
    result.map_or_else(|error| ControlFlow::Break(CloseCause::of_client(error)), ControlFlow::Continue)
}
