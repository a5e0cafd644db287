//! What the engine asks of the chains and facilitators that move money.

use std::sync::Arc;
use tollmesh_core::channel::Escrow;

use async_trait::async_trait;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::{Asset, Deferral, Finality, Payment, Settlement};
use tollmesh_core::run::BoundPayment;

#[async_trait]
pub trait Settler: Send + Sync {
    /// The first attempt to move a verified payment's money.
    async fn settle(&self, payment: &Payment) -> Settlement;

    /// Asks what became of a payment that may or may not have been tried.
    async fn resolve(&self, payment: &Payment) -> Settlement;

    /// For each of these payments, where it stands now. Each had landed in a block that was not final.
    async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality>;

    /// Sends a payment again that a reorganisation has dropped.
    async fn settle_again(&self, payment: &Payment) -> Settlement;

    /// Whether the operator refuses this address.
    fn is_blocked(&self, address: &str) -> bool;

    /// Whether a verified payment is surely its payer's, so that it may spend that payer's credit.
    fn proves_payer(&self, payment: &Payment) -> bool;

    /// What a balance in `asset` is debited for `price`. `None` if that asset is no longer accepted.
    fn debit(&self, asset: &Asset, price: Price) -> Option<Amount>;

    /// What an amount is worth. `None` if its asset is no longer accepted.
    fn usd(&self, asset: &Asset, amount: Amount) -> Option<Usd>;

    /// The networks on which there can be channels.
    fn escrows(&self) -> Vec<Arc<dyn Escrow>> {
        Vec::new()
    }

    /// Whether there can be payments that are settled after their work.
    fn can_defer(&self) -> bool {
        false
    }

    /// `None` for a payment that is settled before its work.
    fn deferral(&self, _payment: &Payment) -> Option<Deferral> {
        None
    }

    /// Settles a deferred payment for `amount`, or finds out what became of an earlier attempt.
    async fn collect(&self, _payment: &Payment, _amount: Amount) -> Settlement {
        Settlement::NotAttempted { reason: "no payment is deferred here".into() }
    }
}
