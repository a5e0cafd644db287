//! Charging open-ended work by use: a WebSocket session, or a tunnel.
//!
//! The work is authorized in slices. Each slice is a run of its own, which is debited before any of it is used, so
//! the store holds it to its balance and to its key's limit like any other debit. Use is captured from the oldest
//! slice first, and what is left goes back. After a crash, all that was not recorded goes back too.
//!
//! A token is the simplest case: one slice that was paid for in any way, and that no other follows.
//!
//! ```text
//! let mut slices = Slices::debit(&engine, key, order).await?;  // then connect, or `cancel`
//! slices.start(Price::Request, engine.now()).await?;
//! loop { slices.cover(cost_after_next_piece).await?; /* pass it on */ slices.record(cost, earner); }
//! slices.close(cost, earner).await?;
//! ```

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use scopeguard::ScopeGuard;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::run::{Earner, Event, Order, ProductKind, Purchase, RunId, State, StoredRun};
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::{BalanceKey, NewRun, RunLock};

use crate::authorize::{AuthorizeError, Funding, authorize};
use crate::buyer::VerifiedCredential;
use crate::error::EngineError;
use crate::state::Engine;

/// After the first, each slice is twice the last within these bounds. So short work holds little of a shared key, and
/// long work makes few entries.
const SLICE_MIN: Usd = Usd::micros(1000);
const SLICE_MAX: Usd = Usd::micros(10_000);
/// A key that cannot pay for a whole slice is asked for half of it, and so on down to this.
const REMAINDER_MIN: Usd = Usd::micros(10);
/// What is left of a slice goes back after this long. Earnings from a payment that was undone are reversed 25 hours
/// later, and no slice may outlive that.
const SLICE_LIFE: Duration = Duration::from_secs(24 * 3600);

/// What a key is to pay for in slices.
pub struct SliceOrder {
    /// For its entries: a pattern such as `GET /ws-connect`, and the upstream's host.
    pub route: Cow<'static, str>,
    pub host: Option<Box<str>>,
    /// The first slice. A key that cannot pay for all of it is refused.
    pub first: Price,
    /// The most that all the slices may come to, which is the caller's `x-tollmesh-max-usd`.
    pub max: Option<Usd>,
}

/// Money that is held for work. If it is dropped before it comes into use, it goes back at once.
#[must_use]
pub struct Slice {
    lock: RunLock,
    held_at: Timestamp,
}

impl Drop for Slice {
    fn drop(&mut self) {
        if matches!(self.lock.run().run.state, State::Paid { .. }) {
            let _ = self.lock.step(Event::Cancelled, None, self.held_at);
        }
    }
}

impl Slice {
    fn size(&self) -> Amount {
        self.lock.run().price
    }
}

/// The key that pays for slices.
struct Source {
    key: Arc<BalanceKey>,
    order: SliceOrder,
}

impl Source {
    async fn debit(&self, engine: &Engine, price: Price) -> Result<Slice, EngineError> {
        let new_run = || NewRun {
            order: Order::Purchase(Box::new(Purchase {
                product: ProductKind::Slice,
                terms: Bytes::new(),
                claim: None,
                salt: [0; 16],
                secret_digest: Digest(rand::random()),
            })),
            route: self.order.route.clone(),
            host: self.order.host.clone(),
            deposit_to: None,
            claims: Default::default(),
        };
        let credential = VerifiedCredential::Balance(self.key.clone());
        match authorize(engine, Funding::Caller { credential, limit: None }, price, new_run).await {
            Ok(authorized) => Ok(Slice { lock: authorized.into_lock(), held_at: engine.now() }),
            Err(AuthorizeError::Failed(error)) => Err(error),
            Err(AuthorizeError::Overtaken | AuthorizeError::PaymentUsed) => Err(EngineError::Internal),
        }
    }
}

/// The money of one piece of open-ended work. Dropping it counts as a crash.
///
/// Every `cost` is that of all the work so far, so rounding never adds up.
#[must_use]
pub struct Slices {
    engine: Arc<Engine>,
    id: RunId,
    rate: Rate,
    /// `None` for a token.
    source: Option<Arc<Source>>,
    /// Oldest first.
    held: VecDeque<Slice>,
    /// What the slices that have ended were charged.
    captured: Amount,
    token_expires: Timestamp,
}

fn above_max() -> EngineError {
    EngineError::Unpaid(Some("the cost would be above x-tollmesh-max-usd".into()))
}

impl Slices {
    /// Holds the first slice. Nothing is charged until [`Self::start`].
    pub async fn debit(
        engine: &Arc<Engine>,
        key: Arc<BalanceKey>,
        order: SliceOrder,
    ) -> Result<Self, EngineError> {
        let asset = &key.buyer.asset;
        let first = engine.settler.debit(asset, order.first).zip(engine.journal.rate(asset));
        if order
            .max
            .zip(first.and_then(|(first, rate)| rate.usd(first)))
            .is_some_and(|(max, first)| first > max)
        {
            return Err(above_max());
        }
        let source = Source { key, order };
        let first = source.debit(engine, source.order.first).await?;
        Self::new(engine, first, Some(Arc::new(source)))
    }

    /// For a session's token that has been issued.
    pub fn of_token(engine: &Arc<Engine>, lock: RunLock) -> Result<Self, EngineError> {
        Self::new(engine, Slice { lock, held_at: engine.now() }, None)
    }

    fn new(engine: &Arc<Engine>, first: Slice, source: Option<Arc<Source>>) -> Result<Self, EngineError> {
        let rate = engine.journal.rate(&first.lock.run().labels.payer.asset);
        let rate = rate.ok_or_else(|| EngineError::Unpaid(Some("its asset is no longer accepted".into())))?;
        let (engine, id, token_expires) = (engine.clone(), first.lock.id(), first.held_at);
        Ok(Self { engine, id, rate, source, held: [first].into(), captured: Amount::ZERO, token_expires })
    }

    /// That of the first slice's run, by which the work is known.
    pub fn id(&self) -> RunId {
        self.id
    }

    /// The run of the oldest slice that is held. Until any use is recorded, that is the first.
    pub fn run(&self) -> Option<Arc<StoredRun>> {
        self.held.front().map(|slice| slice.lock.run())
    }

    /// Whether more slices can follow.
    pub fn is_renewable(&self) -> bool {
        self.source.is_some()
    }

    /// Whether another coordinator has taken this one for dead, and given the money back. The work must then end.
    pub fn is_lost(&self) -> bool {
        self.held.iter().any(|slice| slice.lock.is_lost())
    }

    /// Gives back what is held, for work that could not start. That is durable when this returns.
    pub async fn cancel(self) {
        let event = if self.is_renewable() { Event::Cancelled } else { Event::Revoked };
        for slice in &self.held {
            // If it cannot be written, the run's time ends it in the same way.
            let _ = slice.lock.commit(event.clone(), None, Vec::new(), self.engine.now()).await;
        }
    }

    /// From here on the work costs at least `least`, even after a crash. A token must have been good at `arrived`.
    ///
    /// If this fails or is dropped, nothing is charged, and a token is still good.
    pub async fn start(&mut self, least: Price, arrived: Timestamp) -> Result<(), EngineError> {
        let first = &self.held.front().ok_or(EngineError::Internal)?.lock;
        let least = self.engine.settler.debit(&first.run().labels.payer.asset, least).unwrap_or_default();
        if let State::Issued { expires } = first.run().run.state {
            self.token_expires = expires;
        }
        let undo = scopeguard::guard(&*self, Self::never_started);
        first.commit(Event::Opened { least }, None, Vec::new(), arrived).await?;
        ScopeGuard::into_inner(undo);
        Ok(())
    }

    /// Undoes [`Self::start`], for work of which nothing was used. A token is good again until it expires.
    pub fn never_started(&self) {
        let expires = self.token_expires;
        for slice in &self.held {
            let _ = slice.lock.step(Event::NeverOpened { expires }, None, self.engine.now());
        }
    }

    fn usd(&self, amount: Amount) -> Usd {
        self.rate.usd(amount).unwrap_or_default()
    }

    /// The most that the work may cost until another slice is added.
    pub fn authorized(&self) -> Usd {
        self.usd(self.captured.plus(self.held.iter().map(Slice::size).sum()))
    }

    fn last_size(&self) -> Usd {
        self.held.back().map_or(Usd::ZERO, |slice| self.usd(slice.size()))
    }

    /// Whether the next slice should be asked for now, so that the work need not wait for it.
    pub fn is_low(&self, cost: Usd) -> bool {
        let margin = self.last_size().min(SLICE_MAX).times(1, 4).unwrap_or_default();
        self.is_renewable() && cost.plus(margin) >= self.authorized()
    }

    /// Debits one more slice, of at least `needed`, for [`Self::add`]. The work can go on meanwhile.
    ///
    /// It fails with `Unpaid` or `NotFinal` if the key has no more money, and with `UnknownKey` if it was ended.
    pub fn next(&self, needed: Usd) -> impl Future<Output = Result<Slice, EngineError>> + Send + use<> {
        let (engine, source, authorized) = (self.engine.clone(), self.source.clone(), self.authorized());
        let usual = self.last_size().plus(self.last_size()).clamp(SLICE_MIN, SLICE_MAX);
        let (smallest, rate, key_check) = (needed.max(REMAINDER_MIN), self.rate, self.check_key());
        async move {
            let source = source.ok_or(EngineError::Unpaid(None))?;
            // Work that has reached its maximum debits nothing more, and would not notice that its key has ended.
            key_check.await?;
            let room = source.order.max.map(|max| max.minus(authorized).unwrap_or_default());
            // A debit is rounded up to a whole unit of its asset.
            let fits = |size| {
                room.is_none_or(|room| rate.amount(size).and_then(|size| rate.usd(size)) <= Some(room))
            };
            let mut size = room.map_or(usual, |room| usual.min(room)).max(smallest);
            loop {
                let debited = match fits(size) {
                    true => source.debit(&engine, Price::Usd(size)).await,
                    false => Err(above_max()),
                };
                match debited {
                    Err(EngineError::Unpaid(_) | EngineError::NotFinal) if size > smallest => {
                        size = size.times(1, 2).unwrap_or_default().max(smallest);
                    }
                    debited => return debited,
                }
            }
        }
    }

    pub fn add(&mut self, slice: Slice) {
        if slice.lock.step(Event::Opened { least: Amount::ZERO }, None, self.engine.now()).is_ok() {
            self.held.push_back(slice);
        }
    }

    /// Waits until `cost` is authorized.
    pub async fn cover(&mut self, cost: Usd) -> Result<(), EngineError> {
        while let Some(needed) = cost.minus(self.authorized()).filter(|needed| *needed != Usd::ZERO) {
            let slice = self.next(needed).await?;
            self.add(slice);
        }
        Ok(())
    }

    /// Fails with `UnknownKey` if the key has been ended, so that work need not outlive it by a whole slice.
    pub fn check_key(&self) -> impl Future<Output = Result<(), EngineError>> + Send + use<> {
        let (engine, digest) = (self.engine.clone(), self.source.as_ref().map(|source| source.key.digest));
        async move {
            let Some(digest) = digest else { return Ok(()) };
            engine.journal.balances.key(digest).await?.map(drop).ok_or(EngineError::UnknownKey)
        }
    }

    /// The part of `cost` that falls on the oldest slice.
    fn part_of(&self, cost: Usd, size: Amount) -> Amount {
        self.rate.amount(cost).map_or(size, |cost| cost.saturating_minus(self.captured).min(size))
    }

    fn take_oldest(&mut self, used: Amount) -> Option<Slice> {
        let slice = self.held.pop_front()?;
        let run = slice.lock.run();
        self.captured = self.captured.plus(used.max(run.least).min(run.price));
        Some(slice)
    }

    /// Writes down the cost so far, without waiting. `earner` earns from what is new since the last time.
    pub fn record(&mut self, cost: Usd, earner: Option<Earner>) {
        let now = self.engine.now();
        while let Some(oldest) = self.held.front() {
            let used = self.part_of(cost, oldest.size());
            let is_over = used == oldest.size() && self.held.len() > 1
                || self.is_renewable() && now.since(oldest.held_at) >= SLICE_LIFE;
            if !is_over {
                if matches!(oldest.lock.run().run.state, State::InSession { used: before } if before < used) {
                    let _ = oldest.lock.step(Event::Used(used), earner, now);
                }
                return;
            }
            if let Some(slice) = self.take_oldest(used) {
                let _ = slice.lock.step(Event::Closed { used }, earner, now);
            }
        }
    }

    /// Captures `cost`, as far as it was authorized, and gives back the rest. That is durable when this returns.
    /// It gives what was charged in all.
    pub async fn close(&mut self, cost: Usd, earner: Option<Earner>) -> Result<Usd, EngineError> {
        let (now, mut result) = (self.engine.now(), Ok(()));
        while let Some(used) = self.held.front().map(|oldest| self.part_of(cost, oldest.size()))
            && let Some(slice) = self.take_oldest(used)
        {
            result = result
                .and(slice.lock.commit(Event::Closed { used }, earner, Vec::new(), now).await.map(drop));
        }
        result?;
        Ok(self.usd(self.captured))
    }
}
