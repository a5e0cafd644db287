//! Runs a tunnel or a forwarded request for as long as it is paid for and alive, and then captures what it cost.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tollmesh_core::money::Usd;
use tollmesh_core::session::Tariff;
use tollmesh_core::shares::{Eviction, Permit};
use tollmesh_engine::{Engine, EngineError, Slices};

use super::traffic::Traffic;
use crate::nodes::SessionNode;

const TICK: Duration = Duration::from_secs(1);
/// Use is written down this often, and a crash gives back all since then.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);
/// Work that moves less between two checkpoints is idle, and gives way at a limit. A trickle must not hold a place.
const BUSY_BYTES_MIN: u64 = 1024;
const SILENCE_TIMEOUT: Duration = Duration::from_secs(600);
const LIFETIME_MAX: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug)]
enum Ending {
    Finished,
    Unpaid,
    KeyClosed,
    Evicted,
    TimedOut,
    Stopping,
}

enum Event {
    Tick,
    Paused,
    Ended(Ending),
}

pub(super) struct Supervisor {
    pub engine: Arc<Engine>,
    pub slices: Slices,
    pub tariff: Tariff,
    /// Bytes that the price of the request itself covers.
    pub included: u64,
    pub traffic: Arc<Traffic>,
    /// Its parts of shared limits.
    pub places: Vec<(Permit, Arc<Eviction>)>,
    pub node: Option<Arc<dyn SessionNode>>,
    /// At a stop, it ends once it has been silent for this long.
    pub silence_at_stop: Duration,
}

impl Supervisor {
    /// `work` must move its bytes in its own `poll`, and count them in `traffic`.
    pub async fn run(mut self, work: impl Future) {
        let ending = self.watch(work).await;
        let (run, bytes) = (self.slices.id(), self.traffic.moved());
        let earner = self.node.as_ref().map(|node| node.earner());
        if let Err(error) = self.slices.close(self.cost_of(bytes), earner).await {
            tracing::warn!(%run, "a proxied connection's end was not recorded: {error}");
        }
        tracing::debug!(%run, bytes, "a proxied connection ended: {ending:?}");
    }

    fn cost_of(&self, bytes: u64) -> Usd {
        self.tariff.cost(Duration::ZERO, bytes.saturating_sub(self.included))
    }

    fn allow_what_is_paid_for(&self) {
        let paid = self.tariff.bytes_within(self.slices.authorized(), Duration::ZERO);
        self.traffic.allow(paid.saturating_add(self.included));
    }

    fn record(&mut self) {
        let (cost, earner) =
            (self.cost_of(self.traffic.moved()), self.node.as_ref().map(|node| node.earner()));
        self.slices.record(cost, earner);
    }

    async fn watch(&mut self, work: impl Future) -> Ending {
        let (mut work, mut timer, began) = (pin!(work), pin!(sleep(TICK)), Instant::now());
        // Each is a moment, and the bytes that had moved by then.
        let (mut last_moved, mut checkpoint, mut stop_began) = ((began, 0), (began, 0), None);
        self.allow_what_is_paid_for();
        loop {
            let event = poll_fn(|context| {
                // The timer comes first, since busy work would use up the task's turn.
                if timer.as_mut().poll(context).is_ready() {
                    Poll::Ready(Event::Tick)
                } else if work.as_mut().poll(context).is_ready() {
                    Poll::Ready(Event::Ended(Ending::Finished))
                } else if self.places.iter().any(|(_, eviction)| eviction.poll_evicted(context).is_ready()) {
                    Poll::Ready(Event::Ended(Ending::Evicted))
                } else if self.traffic.is_paused() {
                    Poll::Ready(Event::Paused)
                } else {
                    Poll::Pending
                }
            });
            match event.await {
                Event::Ended(ending) => return ending,
                Event::Paused => {
                    let next_byte = self.cost_of(self.traffic.moved() + 1);
                    if Box::pin(self.slices.cover(next_byte)).await.is_err() {
                        return Ending::Unpaid;
                    }
                    self.record();
                    self.allow_what_is_paid_for();
                }
                Event::Tick => {
                    let (now, moved) = (Instant::now(), self.traffic.moved());
                    timer.as_mut().reset(now + TICK);
                    if self.slices.is_lost() {
                        return Ending::Unpaid;
                    }
                    if moved != last_moved.1 {
                        last_moved = (now, moved);
                    }
                    if now - checkpoint.0 >= CHECKPOINT_INTERVAL {
                        let is_busy =
                            moved - std::mem::replace(&mut checkpoint, (now, moved)).1 >= BUSY_BYTES_MIN;
                        self.places.iter().for_each(|(_, eviction)| eviction.set_busy(is_busy));
                        self.record();
                    }
                    let stopping_for =
                        self.engine.stopping.is_cancelled().then(|| now - *stop_began.get_or_insert(now));
                    if let Some(ending) = self.time_is_up(now - began, now - last_moved.0, stopping_for) {
                        return ending;
                    }
                    // While the journal is away, the work goes on with what it has paid for.
                    if Box::pin(self.slices.check_key()).await == Err(EngineError::UnknownKey) {
                        return Ending::KeyClosed;
                    }
                }
            }
        }
    }

    fn time_is_up(&self, age: Duration, silence: Duration, stopping_for: Option<Duration>) -> Option<Ending> {
        let grace = || self.engine.journal.limits().upstream_timeout;
        if stopping_for.is_some_and(|stopping_for| silence >= self.silence_at_stop || stopping_for >= grace())
        {
            return Some(Ending::Stopping);
        }
        (silence >= SILENCE_TIMEOUT || age >= LIFETIME_MAX).then_some(Ending::TimedOut)
    }
}
