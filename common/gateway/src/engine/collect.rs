//! Taking the money for a run. Every paid route goes through here.

use tollmesh_core::digest::Digest;
use tollmesh_core::payment::{Payment, Settlement};
use tollmesh_core::request::Wanted;
use tollmesh_core::run::{Event, Order, State};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::Price;
use tollmesh_store::journal::{BeginError, Funding, Hold};

use super::{Engine, Means};
use crate::failure::Failure;

/// Means that were examined, and may pay.
pub enum Money {
    Payment(Box<Payment>),
    Balance(Digest),
}

impl Engine {
    /// Verifies a payment. Nothing is bound or charged.
    pub async fn check(&self, means: Means<'_>) -> Result<Money, Failure> {
        match means {
            Means::Nothing => Err(self.journal.failure().map_or(Failure::Unpaid(None), Failure::Journal)),
            Means::Unusable(failure) => Err(failure),
            Means::Balance(key) if self.journal.has_balance(key)? => Ok(Money::Balance(key)),
            Means::Balance(key) => {
                // Another coordinator may have just sold it.
                self.journal.refresh().await?;
                self.journal.has_balance(key)?.then_some(Money::Balance(key)).ok_or(Failure::UnknownKey)
            }
            Means::Payment { id, .. } if self.journal.is_used(id).await? => {
                Err(BeginError::PaymentUsed.into())
            }
            Means::Payment { verify, .. } => match verify.await {
                Ok(payment) => Ok(Money::Payment(Box::new(payment))),
                // It may have been refused because another coordinator has just taken it.
                Err(failure) => {
                    self.journal.refresh().await.map_or_else(|away| Err(away.into()), |()| Err(failure))
                }
            },
        }
    }

    /// Begins a run, and returns it once it is `Paid` and that is on the disk. Call it from one of
    /// [`Engine::tasks`], so that a caller who disconnects does not interrupt a settlement.
    pub async fn collect(&self, order: Order, money: Money, price: Price) -> Result<Hold, Failure> {
        self.collect_for(None, order, &money, price).await?.ok_or(Failure::Internal)
    }

    /// The same for a request and its arrival. `None`, uncharged, if another coordinator was quicker.
    pub(super) async fn collect_for(
        &self,
        sought: Option<(&Wanted, Timestamp)>,
        order: Order,
        money: &Money,
        price: Price,
    ) -> Result<Option<Hold>, Failure> {
        if self.stopping.is_cancelled() {
            return Err(Failure::Overloaded("the gateway is stopping"));
        }
        let price = &|asset: &_| self.settler.debit(asset, price);
        let proves_payer = &|payment: &_| self.settler.proves_payer(payment);
        let funding = match money {
            Money::Balance(key) => Funding::Balance { key: *key, price },
            Money::Payment(payment) => Funding::Payment { payment: payment.clone(), proves_payer },
        };
        let (hold, state, bound) = match self.journal.begin(order, funding, sought, self.now()).await {
            Err(BeginError::Overtaken) => return Ok(None),
            begun => begun?,
        };
        bound.await?;
        match (money, state) {
            (Money::Payment(payment), State::Settling) => {
                Box::pin(self.settle(hold, payment)).await.map(Some)
            }
            _ => Ok(Some(hold)),
        }
    }

    async fn settle(&self, hold: Hold, payment: &Payment) -> Result<Hold, Failure> {
        let settlement = hold.guard(self.settler.settle(payment)).await?;
        let failure = match &settlement {
            Settlement::Refused { reason } => Failure::Unpaid(Some(reason.clone())),
            Settlement::NotAttempted { reason } => Failure::PaymentsUnavailable(reason.clone()),
            Settlement::Unknown { reason } | Settlement::SaidUsed { reason } => {
                tracing::warn!(run = %hold.id(), "a settlement has no known outcome yet: {reason}");
                Failure::SettlementPending
            }
            Settlement::Landed { .. } => Failure::Internal,
        };
        match hold.commit(Event::Settled(settlement), None, Vec::new(), self.now()).await? {
            Some(State::Paid { .. }) => Ok(hold),
            _ => Err(failure),
        }
    }
}
