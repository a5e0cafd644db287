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
use tollmesh_core::session::{Meter, Stop};

use super::ending::Ending;
use super::life::Near;
use super::message::{Placement, Reply};
use super::peer::{Halt, Peer};

const BURST: Duration = Duration::from_secs(2);

/// `Continue(true)` if something was done, so that more may be possible now.
type Step = ControlFlow<Ending, bool>;

pub(super) struct Requests {
    pub placement: Arc<Placement>,
    /// What one read brought, and is not yet acted on. Nothing more is read until it is.
    waiting: VecDeque<(Opcode, Vec<u8>)>,
    waiting_bytes: usize,
    running: JoinSet<Reply>,
    /// When the session will have its whole burst back.
    rested_at: Instant,
    pause: Pin<Box<Sleep>>,
}

impl Requests {
    pub fn new(placement: Placement) -> Self {
        Self {
            placement: Arc::new(placement),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            running: JoinSet::new(),
            rested_at: Instant::now(),
            pause: Box::pin(sleep(Duration::ZERO)),
        }
    }

    pub fn is_reading(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Requests that have started run to their end, so that no write is torn off halfway.
    pub fn abandon(&mut self) {
        self.running.detach_all();
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, near: &mut Near) -> Poll<Ending> {
        loop {
            match self.step(cx, near) {
                ControlFlow::Break(ending) => return Poll::Ready(ending),
                ControlFlow::Continue(true) => {}
                ControlFlow::Continue(false) => return Poll::Pending,
            }
        }
    }

    fn step(&mut self, cx: &mut Context<'_>, near: &mut Near) -> Step {
        // Replies are taken even from a client that is not reading, to free their room in the proxy's budget.
        let replied = self.reply(cx, near)?;
        let Near { client, meter, buffers } = near;
        let advanced = match client.poll_drain(cx) {
            Poll::Pending => false,
            Poll::Ready(()) if self.waiting.is_empty() => self.read(cx, client, meter)?,
            Poll::Ready(()) => self.act(cx, client)?,
        };
        // An error in a reply's place is small, and must pass however full the budget is.
        if !client.is_blocked() && !buffers.fit(client.held() + self.waiting_bytes) {
            return ControlFlow::Break(Ending::NoRoom);
        }
        ControlFlow::Continue(replied || advanced)
    }

    fn reply(&mut self, cx: &mut Context<'_>, near: &mut Near) -> Step {
        let Poll::Ready(Some(joined)) = self.running.poll_join_next(cx) else {
            return ControlFlow::Continue(false);
        };
        let Ok(mut reply) = joined else { return ControlFlow::Continue(true) };
        let (Near { client, meter, buffers }, size) = (near, reply.text.len());
        if meter.afford(size as u64).is_ok() && !buffers.fit(client.held() + self.waiting_bytes + size) {
            reply = reply.dropped("the request ran, and the gateway has no room for its reply");
        }
        or_end(meter.spend(reply.text.len() as u64).map_err(Halt::Stopped))?;
        client.say(Opcode::Text, &reply.text);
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

    fn act(&mut self, cx: &mut Context<'_>, client: &mut Peer) -> Step {
        let is_request = matches!(self.waiting.front(), Some((Opcode::Text | Opcode::Binary, _)));
        if is_request && !self.take_turn(cx) {
            return ControlFlow::Continue(false);
        }
        let Some((opcode, payload)) = self.waiting.pop_front() else { return ControlFlow::Continue(false) };
        self.waiting_bytes -= payload.len();
        if self.waiting.is_empty() {
            self.waiting.shrink_to(4);
        }
        match opcode {
            Opcode::Text if str::from_utf8(&payload).is_err() => or_end(Err(Halt::Stopped(Stop::NOT_UTF8)))?,
            Opcode::Text | Opcode::Binary => {
                self.running.spawn(self.placement.clone().answer(payload));
            }
            Opcode::Ping => client.say(Opcode::Pong, &payload),
            Opcode::Close => {
                client.say(Opcode::Close, &payload);
                return ControlFlow::Break(Ending::Closed);
            }
            Opcode::Pong | Opcode::Continuation => {}
        }
        ControlFlow::Continue(true)
    }

    /// Whether one more request may start now. If not, the task is woken when one may.
    fn take_turn(&mut self, cx: &mut Context<'_>) -> bool {
        let config = &self.placement.gateway.base.config.sessions;
        if self.running.len() >= config.requests_in_flight {
            return false;
        }
        let Some(cost) = Duration::from_secs(1).checked_div(config.requests_per_second) else { return true };
        let now = Instant::now();
        let rested_at = self.rested_at.max(now) + cost;
        if rested_at > now + BURST {
            self.pause.as_mut().reset(rested_at - BURST);
            if self.pause.as_mut().poll(cx).is_pending() {
                return false;
            }
        }
        self.rested_at = rested_at;
        true
    }
}

fn or_end(result: Result<(), Halt>) -> ControlFlow<Ending> {
    result.map_or_else(|halt| ControlFlow::Break(Ending::of_client(halt)), ControlFlow::Continue)
}
