//! A session's money: what its use has cost, how much more its slices allow, and when a key is asked for another.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::Instant;
use tollmesh_core::money::Usd;
use tollmesh_core::run::{Earner, RunId};
use tollmesh_core::session::{Limit, Meter, Quota, Tariff};
use tollmesh_engine::{EngineError, Slice, Slices};

use super::close::CloseCause;

/// A token's use is written down after each such part of its time or its data. A crash credits all since then.
const CHECKPOINTS: u32 = 20;
/// A key's is written down after each such part of the data that its slices still allow.
const KEY_CHECKPOINTS: u64 = 4;
const TICK_MIN: Duration = Duration::from_millis(250);
const TICK_MAX: Duration = Duration::from_secs(10);
/// A session that waits for money asks for at least this much more time, so that it does not wait again at once.
const TIME_AHEAD: Duration = Duration::from_secs(1);

pub(super) struct Billing {
    slices: Slices,
    tariff: Arc<Tariff>,
    quota: Quota,
    began: Instant,
    /// In bytes used.
    next_checkpoint: u64,
    /// Present on a key.
    renewal: Option<Box<Renewal>>,
}

#[derive(Default)]
struct Renewal {
    attempt: Option<Attempt>,
    /// Set while the session waits for money: the bytes that it needs beyond those used.
    stalled_for: Option<u64>,
    /// The key could not pay since the last tick, so it is asked again only when the session cannot go on.
    was_refused: bool,
    /// When time alone will have used up the slices.
    paid_until: Option<Instant>,
}

/// A question to the journal about the key, which may end in another slice.
struct Attempt {
    answer: BoxFuture<'static, Result<Option<Slice>, EngineError>>,
    /// If it fails, the session ends.
    is_required: bool,
}

impl Billing {
    pub fn new(slices: Slices, tariff: Arc<Tariff>, quota: Quota) -> Self {
        let renewal = slices.is_renewable().then(Box::default);
        Self { slices, tariff, quota, began: Instant::now(), next_checkpoint: 0, renewal }
    }

    pub fn meter(&mut self) -> Meter {
        let mut meter = Meter::new(self.quota.bytes.unwrap_or_default());
        self.allot(&mut meter);
        meter
    }

    pub fn run(&self) -> RunId {
        self.slices.id()
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed().min(self.quota.time.unwrap_or(Duration::MAX))
    }

    fn cost(&self, meter: &Meter) -> Usd {
        self.tariff.cost(self.elapsed(), meter.used())
    }

    pub fn tick_interval(&self) -> Duration {
        self.quota.time.map_or(TICK_MAX, |time| (time / CHECKPOINTS).clamp(TICK_MIN, TICK_MAX))
    }

    /// When [`Self::check_time`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let paid_until = self.renewal.as_ref().and_then(|renewal| renewal.paid_until);
        self.quota.time.map(|time| self.began + time).into_iter().chain(paid_until).min()
    }

    pub fn check_time(&mut self, now: Instant) -> Result<(), CloseCause> {
        if self.quota.time.is_some_and(|time| now >= self.began + time) {
            return Err(CloseCause::Expired(Limit::Time));
        }
        if let Some(renewal) = &mut self.renewal
            && renewal.paid_until.take_if(|paid_until| now >= *paid_until).is_some()
        {
            renewal.stalled_for.get_or_insert(0);
        }
        Ok(())
    }

    /// Turns what is left of a key's slices into bytes and time.
    fn allot(&mut self, meter: &mut Meter) {
        let (elapsed, used) = (self.elapsed(), meter.used());
        let Some(renewal) = &mut self.renewal else {
            self.next_checkpoint = used + self.quota.bytes.unwrap_or_default().div_ceil(CHECKPOINTS.into());
            return;
        };
        let authorized = self.slices.authorized();
        meter.allow(self.tariff.bytes_within(authorized, elapsed).min(self.quota.bytes.unwrap_or(u64::MAX)));
        renewal.paid_until = self.began.checked_add(self.tariff.time_within(authorized, used));
        self.next_checkpoint = used.saturating_add(meter.left() / KEY_CHECKPOINTS + 1);
    }

    pub fn is_lost(&self) -> bool {
        self.slices.is_lost()
    }

    pub fn is_checkpoint_due(&self, meter: &Meter) -> bool {
        meter.used() >= self.next_checkpoint
    }

    /// Writes down what is used. If the journal has failed the session goes on, as far as it is paid for.
    pub fn checkpoint(&mut self, meter: &mut Meter, earner: Option<Earner>) {
        let cost = self.cost(meter);
        self.slices.record(cost, earner);
        self.allot(meter);
        if self.slices.is_low(cost) {
            self.renew_early();
        }
    }

    /// A checkpoint, after which a key is tried again, or else checked.
    pub fn tick(&mut self, meter: &mut Meter, earner: Option<Earner>) {
        self.renewal.iter_mut().for_each(|renewal| renewal.was_refused = false);
        self.checkpoint(meter, earner);
        if let Some(renewal) = &mut self.renewal {
            let check =
                || Attempt { answer: self.slices.check_key().map_ok(|()| None).boxed(), is_required: false };
            renewal.attempt.get_or_insert_with(check);
        }
    }

    fn attempt(slices: &Slices, needed: Usd, is_required: bool) -> Attempt {
        Attempt { answer: slices.next(needed).map_ok(Some).boxed(), is_required }
    }

    /// Asks for another slice, while the session goes on.
    pub fn renew_early(&mut self) {
        if let Some(renewal) = self.renewal.as_mut().filter(|renewal| !renewal.was_refused) {
            renewal.attempt.get_or_insert_with(|| Self::attempt(&self.slices, Usd::ZERO, false));
        }
    }

    fn is_within_quota(&self, bytes: u64) -> bool {
        self.quota.bytes.is_none_or(|most| bytes <= most)
    }

    /// Whether [`Self::renew_early`] may give the meter more.
    pub fn can_grow(&self, meter: &Meter) -> bool {
        self.renewal.as_ref().is_some_and(|renewal| !renewal.was_refused)
            && self.is_within_quota((meter.used() + meter.left()).saturating_add(1))
    }

    /// The meter has refused something. The session waits for money, unless none could help.
    pub fn stall(&mut self, meter: &mut Meter) -> Result<(), CloseCause> {
        let wanted = meter.take_wanted();
        let is_within_quota = self
            .is_within_quota(meter.used().saturating_add(wanted.unwrap_or(meter.left().saturating_add(1))));
        let renewal =
            self.renewal.as_mut().filter(|_| is_within_quota).ok_or(CloseCause::Expired(Limit::Data))?;
        // A fetch that outgrew its allowance names no size. It had all that the key could pay for.
        renewal.stalled_for = Some(wanted.ok_or(CloseCause::Expired(Limit::Funds))?);
        Ok(())
    }

    pub fn is_stalled(&self) -> bool {
        self.renewal.as_ref().is_some_and(|renewal| renewal.stalled_for.is_some())
    }

    /// Ready each time that the journal has answered about the key.
    pub fn poll_renewal(&mut self, cx: &mut Context<'_>, meter: &mut Meter) -> Poll<Result<(), CloseCause>> {
        let Some(renewal) = &mut self.renewal else { return Poll::Pending };
        let attempt = match (&mut renewal.attempt, renewal.stalled_for) {
            (Some(attempt), _) => attempt,
            (None, None) => return Poll::Pending,
            (none, Some(bytes)) => {
                let cost =
                    self.tariff.cost(self.began.elapsed() + TIME_AHEAD, meter.used().saturating_add(bytes));
                let needed = cost.minus(self.slices.authorized()).unwrap_or_default();
                none.insert(Self::attempt(&self.slices, needed, true))
            }
        };
        let (answer, is_required) = (ready!(attempt.answer.poll_unpin(cx)), attempt.is_required);
        renewal.attempt = None;
        Poll::Ready(match answer {
            Ok(None) => Ok(()),
            Ok(Some(slice)) => {
                renewal.stalled_for = None;
                self.slices.add(slice);
                self.allot(meter);
                Ok(())
            }
            Err(EngineError::UnknownKey | EngineError::PayerBlocked) => Err(CloseCause::Expired(Limit::Key)),
            Err(_) if !is_required => {
                renewal.was_refused = true;
                Ok(())
            }
            Err(EngineError::Unpaid(_)) => Err(CloseCause::Expired(Limit::Funds)),
            Err(_) => Err(CloseCause::PaymentsUnavailable),
        })
    }

    /// Captures what was used, and gives back the rest.
    pub async fn close(&mut self, meter: &Meter, earner: Option<Earner>) -> Result<Usd, EngineError> {
        let cost = self.cost(meter);
        // A slice that is on its way goes back with the others, so that the payer sees all of its money at once.
        if let Some(attempt) = self.renewal.take().and_then(|renewal| renewal.attempt)
            && let Ok(Some(slice)) = attempt.answer.await
        {
            self.slices.add(slice);
        }
        self.slices.close(cost, earner).await
    }
}
