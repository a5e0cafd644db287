//! Lets the engine move money through the payment service. The simulation gives it a model instead.

use std::sync::Arc;

use async_trait::async_trait;
use tollmesh_core::channel::Escrow;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::{Asset, Deferral, Finality, Payment, Settlement};
use tollmesh_core::run::BoundPayment;
use tollmesh_engine::Settler;
use tollmesh_settlement::PaymentService;

pub(crate) struct ServiceSettler(pub Arc<PaymentService>);

#[async_trait]
impl Settler for ServiceSettler {
    async fn settle(&self, payment: &Payment) -> Settlement {
        self.0.settle(payment).await
    }

    async fn resolve(&self, payment: &Payment) -> Settlement {
        self.0.resolve(payment).await
    }

    async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality> {
        self.0.finality(payments).await
    }

    async fn settle_again(&self, payment: &Payment) -> Settlement {
        self.0.settle_again(payment).await
    }

    fn is_blocked(&self, address: &str) -> bool {
        self.0.is_blocked(address)
    }

    fn proves_payer(&self, payment: &Payment) -> bool {
        self.0.proves_payer(payment)
    }

    fn debit(&self, asset: &Asset, price: Price) -> Option<Amount> {
        self.0.debit(asset, price)
    }

    fn usd(&self, asset: &Asset, amount: Amount) -> Option<Usd> {
        self.0.usd(asset, amount)
    }

    fn escrows(&self) -> Vec<Arc<dyn Escrow>> {
        self.0.escrows()
    }

    fn can_defer(&self) -> bool {
        self.0.can_defer()
    }

    fn deferral(&self, payment: &Payment) -> Option<Deferral> {
        self.0.deferral(payment)
    }

    async fn collect(&self, payment: &Payment, amount: Amount) -> Settlement {
        self.0.collect(payment, amount).await
    }
}
