//! What the engine asks of the chains and facilitators that move money.

use async_trait::async_trait;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::{Asset, Payment, Settlement};

#[async_trait]
pub trait Settler: Send + Sync {
    /// The first attempt to move a verified payment's money.
    async fn settle(&self, payment: &Payment) -> Settlement;

    /// Asks what became of a payment that may or may not have been tried.
    async fn resolve(&self, payment: &Payment) -> Settlement;

    /// Whether a verified payment is surely its payer's, so that it may spend that payer's credit.
    fn proves_payer(&self, payment: &Payment) -> bool;

    /// What a balance in `asset` is debited for `price`. `None` if that asset is no longer accepted.
    fn debit(&self, asset: &Asset, price: Price) -> Option<Amount>;

    /// What an amount is worth. `None` if its asset is no longer accepted.
    fn usd(&self, asset: &Asset, amount: Amount) -> Option<Usd>;
}
