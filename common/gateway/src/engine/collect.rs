//! Taking the money for a run. Every paid route goes through here.

use tollmesh_core::digest::Digest;
use tollmesh_core::payment::{Payment, Settlement};
use tollmesh_core::run::{Event, Order, State};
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
            Means::Balance(_) => Err(Failure::UnknownKey),
            Means::Payment { id, .. } if self.journal.is_used(id)? => Err(BeginError::PaymentUsed.into()),
            Means::Payment { verify, .. } => Ok(Money::Payment(Box::new(verify.await?))),
        }
    }

    /// Begins a run, and returns it once it is `Paid` and that is on the disk. Call it from one of
    /// [`Engine::tasks`], so that a caller who disconnects does not interrupt a settlement.
    pub async fn collect(&self, order: Order, money: Money, price: Price) -> Result<Hold, Failure> {
        if self.stopping.is_cancelled() {
            return Err(Failure::Overloaded("the gateway is stopping"));
        }
        let ((hold, state, bound), payment) = match money {
            Money::Balance(key) => {
                let price = &|asset: &_| self.settler.debit(asset, price);
                (self.journal.begin(order, Funding::Balance { key, price }, self.now())?, None)
            }
            Money::Payment(payment) => {
                let proves_payer = &|payment: &_| self.settler.proves_payer(payment);
                let funding = Funding::Payment { payment: (*payment).clone(), proves_payer };
                (self.journal.begin(order, funding, self.now())?, Some(payment))
            }
        };
        bound.await?;
        match payment.filter(|_| state == State::Settling) {
            Some(payment) => Box::pin(self.settle(hold, &payment)).await,
            None => Ok(hold),
        }
    }

    async fn settle(&self, hold: Hold, payment: &Payment) -> Result<Hold, Failure> {
        let settlement = self.settler.settle(payment).await;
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
