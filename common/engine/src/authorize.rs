//! Holding the money for a run. This is the only place where a call is charged.

use std::sync::Arc;

use tollmesh_core::money::{Price, Usd};
use tollmesh_core::payment::{Payment, Settlement};
use tollmesh_core::run::{Event, State, StoredRun};
use tollmesh_core::time::Timestamp;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{BeginError, NewRun, PaidBy, RunLock};

use super::buyer::{SpendingLimit, VerifiedCredential};
use super::state::Engine;
use crate::error::EngineError;

/// What pays for the work.
pub enum Funding {
    /// The caller pays for a new run.
    Caller { credential: VerifiedCredential, limit: Option<SpendingLimit> },
    /// A run that was paid for earlier, and whose work was not done or whose reply was lost.
    PaidRun(Arc<StoredRun>),
}

/// Proof that a run is paid for, that this is on disk, and that nobody else is working on it.
///
/// Only [`authorize`] makes one, and it cannot be cloned: one authorization buys one execution. If it is dropped
/// unused, the run stays paid, and its money goes back to the payer when its window ends.
#[must_use]
pub struct Authorized {
    pub(super) lock: RunLock,
    /// The run as it was, if it was paid for earlier.
    pub(super) resumed: Option<Arc<StoredRun>>,
    /// Until then, the payment that paid for it can ask for the reply again.
    pub(super) owed_until: Option<Timestamp>,
    /// Present if this call was charged, and wants to be told how much.
    pub(super) limit: Option<SpendingLimit>,
}

impl Authorized {
    /// The right to take the run's next steps.
    pub fn into_lock(self) -> RunLock {
        self.lock
    }
}

pub enum AuthorizeError {
    /// Another caller has begun or changed this run since the look-up. Nothing was charged.
    Overtaken,
    /// Another call has bound this payment since it was verified. Nothing was charged.
    PaymentUsed,
    Failed(EngineError),
}

impl From<EngineError> for AuthorizeError {
    fn from(failure: EngineError) -> Self {
        Self::Failed(failure)
    }
}

impl From<JournalError> for AuthorizeError {
    fn from(error: JournalError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<BeginError> for AuthorizeError {
    fn from(error: BeginError) -> Self {
        match error {
            BeginError::Overtaken => Self::Overtaken,
            BeginError::PaymentUsed => Self::PaymentUsed,
            other => Self::Failed(other.into()),
        }
    }
}

/// Debits a balance, spends a credit or settles a payment, unless the run is paid for already.
pub async fn authorize(
    engine: &Engine,
    funding: Funding,
    price: Price,
    new_run: impl Fn() -> NewRun,
) -> Result<Authorized, AuthorizeError> {
    match funding {
        Funding::Caller { credential, limit } => charge(engine, credential, limit, price, new_run).await,
        Funding::PaidRun(run) => Box::pin(resume(engine, run)).await,
    }
}

async fn charge(
    engine: &Engine,
    credential: VerifiedCredential,
    limit: Option<SpendingLimit>,
    price: Price,
    new_run: impl Fn() -> NewRun,
) -> Result<Authorized, AuthorizeError> {
    if engine.stopping.is_cancelled() {
        return Err(EngineError::Overloaded("the gateway is stopping").into());
    }
    let runs = &engine.journal.runs;
    match credential {
        VerifiedCredential::Balance(key) => {
            let asset = &key.buyer.asset;
            let amount = engine.settler.debit(asset, price).ok_or(BeginError::BalanceTooLow)?;
            let cost = limit
                .as_ref()
                .map(|limit| limit.check(engine.settler.usd(asset, amount).ok_or(BeginError::BalanceTooLow)?))
                .transpose()?;
            let lock = runs.begin(new_run, PaidBy::Balance { key: &key, amount }).await?;
            limit.iter().zip(cost).for_each(|(limit, cost)| limit.set_charged(cost));
            Ok(Authorized { lock, resumed: None, owed_until: None, limit })
        }
        // The limit is only for a balance. Whoever signed a payment has already agreed to its amount.
        VerifiedCredential::Payment(payment) => {
            let proves_payer = &|payment: &_| engine.settler.proves_payer(payment);
            let lock = runs.begin(new_run, PaidBy::Payment { payment: &payment, proves_payer }).await?;
            limit.iter().for_each(|limit| limit.set_charged(payment.usd));
            // Otherwise the payer's credit has paid.
            if lock.run().run.is_pending() {
                Box::pin(settle(engine, &lock, &payment, limit.as_ref())).await?;
            }
            let owed_until = Some(lock.run().run.deadline);
            Ok(Authorized { lock, resumed: None, owed_until, limit })
        }
    }
}

async fn settle(
    engine: &Engine,
    lock: &RunLock,
    payment: &Payment,
    limit: Option<&SpendingLimit>,
) -> Result<(), EngineError> {
    let settlement = lock.guard(engine.settler.settle(payment)).await?;
    let failure = match &settlement {
        Settlement::Refused { reason } => EngineError::Unpaid(Some(reason.to_string())),
        Settlement::NotAttempted { reason } => EngineError::PaymentsUnavailable(reason.clone()),
        Settlement::Unknown { reason } | Settlement::SaidUsed { reason } => {
            tracing::warn!(run = %lock.id(), "a settlement has no known outcome yet: {reason}");
            EngineError::SettlementPending.in_run(lock.id())
        }
        Settlement::Landed { .. } => EngineError::Internal,
    };
    match lock.commit(Event::Settled(settlement), None, Vec::new(), engine.now()).await? {
        Some(State::Paid { .. }) => Ok(()),
        Some(_) => Err(failure),
        // The run has ended, so no money moved.
        None => {
            limit.inspect(|limit| limit.set_charged(Usd::ZERO));
            Err(failure)
        }
    }
}

async fn resume(engine: &Engine, stored: Arc<StoredRun>) -> Result<Authorized, AuthorizeError> {
    // The lock is refused if the run has changed since the look-up, so what that found still holds.
    let lock = engine.journal.runs.lock(&stored).await?.ok_or(AuthorizeError::Overtaken)?;
    let owed_until = stored.run.bound_payment().map(|_| stored.run.deadline);
    Ok(Authorized { lock, resumed: Some(stored), owed_until, limit: None })
}
