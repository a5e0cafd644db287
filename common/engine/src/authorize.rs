//! Holding the money for a run. This is the only place where a call is charged.

use std::sync::Arc;
use tollmesh_core::shares::CallerId;

use tollmesh_core::channel::{Channel, SignedVoucher};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::payment::{Payment, Settlement};
use tollmesh_core::run::{Event, State, StoredRun};
use tollmesh_core::time::Timestamp;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{BalanceKey, BeginError, NewRun, PaidBy, RunLock};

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

/// Debits a balance or a channel, spends a credit, or binds a payment and settles it if its scheme pays first. It
/// does none of that if the run is paid for already.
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
    let (payment, sender) = match credential {
        VerifiedCredential::Balance(key) => return debit(engine, &key, limit, price, new_run()).await,
        VerifiedCredential::Voucher(voucher, channel) => {
            return Box::pin(redeem(engine, &voucher.signed, &channel, limit, price, new_run())).await;
        }
        VerifiedCredential::Payment(payment, address) => (payment, Ok(address)),
        VerifiedCredential::Proof(proof) => (Box::new(proof.0), Err(proof.1)),
    };
    // The limit is only for a balance. Whoever signed a payment has already agreed to its amount.
    let lock = Box::pin(pay(engine, &payment, sender, price, new_run, limit.as_ref())).await?;
    let owed_until = Some(lock.run().run.deadline);
    Ok(Authorized { lock, resumed: None, owed_until, limit })
}

async fn debit(
    engine: &Engine,
    key: &BalanceKey,
    limit: Option<SpendingLimit>,
    price: Price,
    new_run: NewRun,
) -> Result<Authorized, AuthorizeError> {
    let (settler, asset) = (&engine.settler, &key.buyer.asset);
    if settler.is_blocked(&key.buyer.address) {
        return Err(EngineError::PayerBlocked.into());
    }
    let amount = settler.debit(asset, price).ok_or(BeginError::BalanceTooLow)?;
    let cost = limit
        .as_ref()
        .map(|limit| limit.check(settler.usd(asset, amount).ok_or(BeginError::BalanceTooLow)?))
        .transpose()?;
    let lock = engine.journal.runs.begin(new_run, PaidBy::Balance { key, amount }).await?;
    limit.iter().zip(cost).for_each(|(limit, cost)| limit.set_charged(cost));
    Ok(Authorized { lock, resumed: None, owed_until: None, limit })
}

async fn redeem(
    engine: &Engine,
    voucher: &SignedVoucher,
    channel: &Channel,
    limit: Option<SpendingLimit>,
    price: Price,
    new_run: NewRun,
) -> Result<Authorized, AuthorizeError> {
    let (settler, asset) = (&engine.settler, &channel.terms.payer.asset);
    let amount = settler.debit(asset, price).ok_or(BeginError::NotCovered)?;
    let cost = settler.usd(asset, amount).unwrap_or_default();
    // A voucher may cover more than this call, so it does not say that its payer agreed to the price.
    limit.as_ref().map(|limit| limit.check(cost)).transpose()?;
    let lock = engine.journal.runs.begin(new_run, PaidBy::Voucher { channel, voucher, amount }).await?;
    limit.iter().for_each(|limit| limit.set_charged(cost));
    Ok(Authorized { lock, resumed: None, owed_until: None, limit })
}

/// Spends the wallet's credit if that covers the price, and otherwise settles its payment. `sender` is the
/// address that it came from, or why it cannot be settled.
async fn pay(
    engine: &Engine,
    payment: &Payment,
    sender: Result<CallerId, EngineError>,
    price: Price,
    new_run: impl Fn() -> NewRun,
    limit: Option<&SpendingLimit>,
) -> Result<RunLock, AuthorizeError> {
    let (Engine { journal, settler, .. }, wallet) = (engine, &payment.payer);
    if settler.is_blocked(&wallet.address) {
        return Err(EngineError::PayerBlocked.into());
    }
    let price = settler.debit(&wallet.asset, price).map_or(payment.amount, |price| price.min(payment.amount));
    if journal.balances.credit(wallet).await? >= price && (sender.is_err() || settler.proves_payer(payment)) {
        match journal.runs.begin(new_run(), PaidBy::Credit { payment, price }).await {
            // Another call has spent the credit meanwhile.
            Err(BeginError::BalanceTooLow) => {}
            Err(BeginError::NotFinal) if sender.is_ok() => {}
            begun => {
                let lock = begun?;
                limit.inspect(|limit| {
                    limit.set_charged(settler.usd(&wallet.asset, price).unwrap_or(payment.usd))
                });
                return Ok(lock);
            }
        }
    }
    let (address, deferral) = (sender?, settler.deferral(payment));
    let lock = match deferral {
        Some(terms) => engine.exposure.begin(journal, address, new_run(), payment, price, terms).await?,
        None => journal.runs.begin(new_run(), PaidBy::Payment { payment, price }).await?,
    };
    limit.inspect(|limit| limit.set_charged(payment.usd));
    if deferral.is_none() {
        settle(engine, &lock, payment, limit).await?;
    }
    Ok(lock)
}

async fn settle(
    engine: &Engine,
    lock: &RunLock,
    payment: &Payment,
    limit: Option<&SpendingLimit>,
) -> Result<(), EngineError> {
    let settlement = lock.guard(engine.settler.settle(payment)).await?;
    let failure = match &settlement {
        Settlement::Refused { reason } => EngineError::Unpaid(Some(reason.clone())),
        Settlement::NotAttempted { reason } => EngineError::PaymentsUnavailable(reason.clone()),
        Settlement::Unattributed { reason, .. } => {
            tracing::warn!(run = %lock.id(), "a payment is flagged: {reason}");
            EngineError::SettlementPending.in_run(lock.id())
        }
        Settlement::Unknown { reason } => {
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
