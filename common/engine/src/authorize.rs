//! Holding the money for a run. This is the only place where a call is charged.

use tollmesh_core::money::{Price, Usd};
use tollmesh_core::payment::{Payment, Settlement};
use tollmesh_core::run::{Event, Order, Run, RunId, State};
use tollmesh_core::time::Timestamp;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{self, BeginError, Claim, Hold};

use super::buyer::{SpendingLimit, VerifiedCredential};
use super::state::Engine;
use crate::error::EngineError;

/// What pays for the work.
pub enum Funding {
    /// The caller pays for a new run.
    Caller { credential: VerifiedCredential, limit: Option<SpendingLimit> },
    /// A run that was paid for earlier, and whose work was not done or whose reply was lost.
    PaidRun(RunId),
}

/// What a new run is for.
pub struct NewRun<'a> {
    pub order: Order,
    pub price: Price,
    /// For a request, which must have only one run however many callers send it.
    pub claim: Option<Claim<'a>>,
}

/// Proof that a run is paid for, that this is on disk, and that nobody else is working on it.
///
/// Only [`authorize`] makes one, and it cannot be cloned: one authorization buys one execution. If it is dropped
/// unused, the run stays paid, and its money goes back to the payer when its window ends.
#[must_use]
pub struct Authorized {
    pub(super) hold: Hold,
    /// The run as it was, if it was paid for earlier.
    pub(super) resumed: Option<Box<Run>>,
    /// Until then, the payment that paid for it can ask for the reply again.
    pub(super) owed_until: Option<Timestamp>,
    /// Present if this call was charged, and wants to be told how much.
    pub(super) limit: Option<SpendingLimit>,
}

impl Authorized {
    /// The right to take the run's next steps.
    pub fn into_hold(self) -> Hold {
        self.hold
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
    new_run: NewRun<'_>,
) -> Result<Authorized, AuthorizeError> {
    match funding {
        Funding::Caller { credential, limit } => charge(engine, credential, limit, new_run).await,
        Funding::PaidRun(run) => Box::pin(resume(engine, run)).await,
    }
}

async fn charge(
    engine: &Engine,
    credential: VerifiedCredential,
    limit: Option<SpendingLimit>,
    NewRun { order, price, claim }: NewRun<'_>,
) -> Result<Authorized, AuthorizeError> {
    if engine.stopping.is_cancelled() {
        return Err(EngineError::Overloaded("the gateway is stopping").into());
    }
    let cost = limit.as_ref().map(|limit| cost_within(engine, &credential, price, limit)).transpose()?;
    let price = &|asset: &_| engine.settler.debit(asset, price);
    let proves_payer = &|payment: &_| engine.settler.proves_payer(payment);
    let source = match &credential {
        VerifiedCredential::Balance(key) => journal::Funding::Balance { key: *key, price },
        VerifiedCredential::Payment(payment) => {
            journal::Funding::Payment { payment: payment.clone(), proves_payer }
        }
    };
    let (hold, state, on_disk) = engine.journal.begin(order, source, claim.as_ref(), engine.now()).await?;
    if let Some((limit, cost)) = limit.as_ref().zip(cost) {
        limit.set_charged(cost);
    }
    on_disk.await?;

    let VerifiedCredential::Payment(payment) = credential else {
        return Ok(Authorized { hold, resumed: None, owed_until: None, limit });
    };
    // Otherwise the payer's credit has paid.
    if state == State::Settling {
        Box::pin(settle(engine, &hold, &payment, limit.as_ref())).await?;
    }
    let owed_until = Some(engine.now() + engine.journal.limits().payment_window);
    Ok(Authorized { hold, resumed: None, owed_until, limit })
}

/// The limit is only for a balance. Whoever signed a payment has already agreed to its amount.
fn cost_within(
    engine: &Engine,
    credential: &VerifiedCredential,
    price: Price,
    limit: &SpendingLimit,
) -> Result<Usd, EngineError> {
    let key = match credential {
        VerifiedCredential::Payment(payment) => return Ok(payment.usd),
        VerifiedCredential::Balance(key) => *key,
    };
    let asset = engine.journal.balance(key)?.ok_or(EngineError::UnknownKey)?.1.buyer.asset;
    let debit = engine.settler.debit(&asset, price).and_then(|amount| engine.settler.usd(&asset, amount));
    let debit = debit.ok_or(BeginError::BalanceTooLow)?;
    limit.check(debit).map(|()| debit)
}

async fn settle(
    engine: &Engine,
    hold: &Hold,
    payment: &Payment,
    limit: Option<&SpendingLimit>,
) -> Result<(), EngineError> {
    let settlement = hold.guard(engine.settler.settle(payment)).await?;
    let failure = match &settlement {
        Settlement::Refused { reason } => EngineError::Unpaid(Some(reason.to_string())),
        Settlement::NotAttempted { reason } => EngineError::PaymentsUnavailable(reason.clone()),
        Settlement::Unknown { reason } | Settlement::SaidUsed { reason } => {
            tracing::warn!(run = %hold.id(), "a settlement has no known outcome yet: {reason}");
            EngineError::SettlementPending
        }
        Settlement::Landed { .. } => EngineError::Internal,
    };
    match hold.commit(Event::Settled(settlement), None, Vec::new(), engine.now()).await? {
        Some(State::Paid { .. }) => Ok(()),
        Some(_) => Err(failure),
        // The run has ended, so no money moved.
        None => {
            limit.inspect(|limit| limit.set_charged(Usd::ZERO));
            Err(failure)
        }
    }
}

async fn resume(engine: &Engine, id: RunId) -> Result<Authorized, AuthorizeError> {
    let is_still_owed = |run: &Run| match run.state {
        State::Done(freshness) => {
            let is_read = run.request().is_some_and(|order| order.safe);
            is_read && !freshness.credited && engine.journal.reply_bytes(id) == 0
        }
        state => matches!(state, State::Paid { .. }),
    };
    let held = engine.journal.hold(id).await?.filter(|(_, run)| is_still_owed(run));
    let (hold, run) = held.ok_or(AuthorizeError::Overtaken)?;
    // The step that made it paid may not be on disk yet.
    engine.journal.commit().await?;
    let owed_until = run.bound_payment().map(|_| run.deadline);
    Ok(Authorized { hold, resumed: Some(Box::new(run)), owed_until, limit: None })
}
