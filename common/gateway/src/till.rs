//! The cashier, with what is asked of it on every request kept at hand.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::RwLock;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Asset, Payment, Settlement};
use tollmesh_payments::{Cashier, Challenge, Charge, NetworkInfo, Price};

use crate::engine::Settler;
use crate::failure::Failure;

pub struct Till {
    pub cashier: Arc<Cashier>,
    /// Each with the cashier's `offers_version` when it was made.
    networks: RwLock<(u64, Arc<[NetworkInfo]>)>,
    request_challenge: RwLock<Option<(u64, String, Challenge)>>,
}

impl Till {
    pub fn new(cashier: Arc<Cashier>) -> Self {
        let networks = RwLock::new((cashier.offers_version(), cashier.networks().into()));
        Self { cashier, networks, request_challenge: RwLock::default() }
    }

    pub fn networks(&self) -> Arc<[NetworkInfo]> {
        let version = self.cashier.offers_version();
        if self.networks.read().0 != version {
            *self.networks.write() = (version, self.cashier.networks().into());
        }
        self.networks.read().1.clone()
    }

    /// `None` for an asset that is not taken now.
    pub fn usd(&self, asset: &Asset, amount: Amount) -> Option<Usd> {
        self.networks().iter().find(|network| network.asset == *asset)?.rate.usd(amount)
    }

    pub async fn challenge(&self, charge: &Charge<'_>, refusal: Option<&str>) -> Result<Challenge, Failure> {
        let is_usual = refusal.is_none() && matches!(charge.price, Price::Request);
        let version = self.cashier.offers_version();
        if is_usual
            && let Some((made_at, resource, challenge)) = &*self.request_challenge.read()
            && (*made_at, &resource[..]) == (version, charge.resource)
        {
            return Ok(challenge.clone());
        }
        let challenge = Box::pin(self.cashier.challenge(charge, refusal)).await;
        let challenge = challenge.map_err(|unavailable| Failure::PaymentsUnavailable(unavailable.0))?;
        if is_usual {
            *self.request_challenge.write() = Some((version, charge.resource.to_owned(), challenge.clone()));
        }
        Ok(challenge)
    }
}

#[async_trait]
impl Settler for Till {
    async fn settle(&self, payment: &Payment) -> Settlement {
        self.cashier.settle(payment).await
    }

    async fn resolve(&self, payment: &Payment) -> Settlement {
        self.cashier.resolve(payment).await
    }

    fn proves_payer(&self, payment: &Payment) -> bool {
        self.cashier.proves_payer(payment)
    }

    // A debit costs no settlement, so no minimum charge applies.
    fn debit(&self, asset: &Asset, price: Price) -> Option<Amount> {
        let networks = self.networks();
        let network = networks.iter().find(|network| network.asset == *asset)?;
        match price {
            Price::Request => Some(network.request_amount),
            Price::Usd(usd) => network.rate.amount(usd),
        }
    }

    fn usd(&self, asset: &Asset, amount: Amount) -> Option<Usd> {
        Till::usd(self, asset, amount)
    }
}
