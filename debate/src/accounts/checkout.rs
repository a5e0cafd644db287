//! A checkout is an order for credit, which is paid at the gateway that sells this server. One that is never
//! paid is deleted after a week.

use std::sync::OnceLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;
use url::Url;

use super::jobs::Job;
use crate::error::ApiError;
use crate::ids::random_hex;
use crate::money::Micros;
use crate::store::{ReadRows, StoreError, Transaction};

pub const PURCHASE_MIN: Micros = Micros::dollars(5);
pub const PURCHASE_MAX: Micros = Micros::dollars(500);
/// This is far longer than a gateway keeps trying to confirm a payment. A payment that comes later is refused
/// here, and the gateway credits it to its payer.
const UNPAID_CHECKOUT_TTL: Duration = Duration::from_secs(7 * 86_400);

#[derive(Serialize, Deserialize)]
pub struct Checkout {
    pub id: String,
    pub account: String,
    pub amount: Micros,
    pub is_refill: bool,
    /// The id of the gateway's run that paid it, or `None` while it is unpaid.
    pub paid_by: Option<String>,
}

impl Checkout {
    pub fn row(id: &str) -> String {
        format!("checkout/{id}")
    }

    /// Stores a new, unpaid checkout, and schedules its expiry.
    pub(super) fn create(
        transaction: &mut Transaction,
        account: &str,
        amount: Micros,
        is_refill: bool,
        now: Timestamp,
    ) -> Self {
        let id = format!("txn_{}", random_hex::<16>());
        let checkout = Self { id: id.clone(), account: account.to_owned(), amount, is_refill, paid_by: None };
        transaction.put(Self::row(&id), &checkout);
        Job::DeleteUnpaidCheckout(id).schedule(transaction, now + UNPAID_CHECKOUT_TTL);
        checkout
    }

    pub(super) async fn delete_if_unpaid(transaction: &mut Transaction, id: &str) -> Result<(), StoreError> {
        let row = Self::row(id);
        if transaction.get::<Self>(&row).await?.is_some_and(|checkout| checkout.paid_by.is_none()) {
            transaction.delete(row);
        }
        Ok(())
    }
}

/// The URL at which a gateway sells this server. It may be set after the start, because `tollmesh dev` learns
/// its gateway's port late.
pub struct GatewayUrl(OnceLock<Url>);

impl GatewayUrl {
    pub(super) fn new(configured: Option<Url>) -> Self {
        Self(configured.map(OnceLock::from).unwrap_or_default())
    }

    /// Sets the URL, unless the config's `target_url` has already set it.
    pub fn set_if_unset(&self, url: Url) {
        let _ = self.0.set(url);
    }

    pub(super) fn get(&self) -> Result<&Url, ApiError> {
        self.0.get().ok_or(ApiError::Unavailable("This server sells no credit; ask its operator"))
    }

    pub(super) fn pay_url(&self, checkout: &Checkout) -> Result<String, ApiError> {
        let base = self.get()?.as_str().trim_end_matches('/');
        Ok(format!("{base}/v1/checkout/{}?usd={}", checkout.id, checkout.amount))
    }
}
