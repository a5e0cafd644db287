//! Sending our own money: to nodes, and back to payers.

use std::time::Duration;

use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Asset, Settlement};
use tollmesh_payments::error::Unavailable;

use crate::chain::NO_KEY;
use crate::scheme::{Attempt, PayoutSender, refused, unknown};
use crate::service::PaymentService;
use crate::store::Table;

const WATCH_TIMEOUT: Duration = Duration::from_secs(30);

/// Payouts share their tables with payments, whose ids callers can influence.
fn transfer_id(payout: Digest) -> Digest {
    Hasher::new("payout").part(payout.0).finish()
}

impl PaymentService {
    fn payout_sender(&self, asset: &Asset) -> Result<&dyn PayoutSender, Unavailable> {
        self.rail(asset)
            .and_then(|rail| rail.payout_sender.as_deref())
            .ok_or_else(|| Unavailable(NO_KEY.to_owned()))
    }

    /// What the payout key holds.
    pub async fn payout_funds(&self, asset: &Asset) -> Result<Amount, Unavailable> {
        self.payout_sender(asset)?.funds().await
    }

    /// What a payout would cost now, in the asset that it sends.
    pub async fn payout_fee(&self, asset: &Asset) -> Result<Amount, Unavailable> {
        self.payout_sender(asset)?.fee().await
    }

    pub fn can_pay_out(&self, asset: &Asset) -> bool {
        self.rail(asset).is_some_and(|rail| rail.payout_sender.is_some())
    }

    /// Whether a transfer was signed for this payout that has landed, or still can.
    pub async fn was_payout_signed(&self, id: Digest) -> Result<bool, Unavailable> {
        for table in [Table::EvmPayouts, Table::OpenSolana, Table::OpenIcp, Table::Landed] {
            if self.store.has(table, transfer_id(id)).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sends again each payout that a reorganisation has dropped. Its time is bounded, and it is to be called regularly.
    pub async fn watch_payouts(&self) {
        for sender in self.rails.iter().filter_map(|rail| rail.payout_sender.as_ref()) {
            if let Ok(Err(why)) = tokio::time::timeout(WATCH_TIMEOUT, sender.watch_payouts()).await {
                tracing::debug!("payouts could not be checked for finality: {why}");
            }
        }
    }

    /// Sends `amount` to `to`, at most once for each `id`, through any crash.
    ///
    /// After `Unknown`, ask again with the same arguments. After `Refused` nothing was paid and
    /// nothing is in flight, and the same `id` may be tried again. There is no other answer but `Landed`.
    pub async fn pay_out(&self, id: Digest, to: &Account, amount: Amount) -> Settlement {
        let found = self.rail(&to.asset).and_then(|rail| Some((rail, rail.payout_sender.as_ref()?)));
        let Some((rail, payout_sender)) = found else {
            // Not a refusal: an earlier start may have had the key, and used it.
            return unknown(format!("no payout_key_file is configured for {}", to.asset.network));
        };
        let Some(address) = rail.network.family.address(&to.address) else {
            return refused(format!("the recipient is not {}", rail.network.family.address_form()));
        };
        if self.is_blocked(&to.address) && self.was_payout_signed(id).await == Ok(false) {
            return refused("the recipient is in blocked_payers");
        }
        match self.bounded(Attempt::Later, payout_sender.pay_out(transfer_id(id), &address, amount)).await {
            // If it is dropped, `watch_payouts` sends it again.
            Settlement::Landed { transaction, fee, .. } => {
                Settlement::Landed { transaction, fee, is_final: true }
            }
            other => other,
        }
    }
}
