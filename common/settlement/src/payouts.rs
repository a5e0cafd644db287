//! Sending our own money: to nodes, and back to payers.

use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Asset, Settlement};
use tollmesh_payments::error::Unavailable;

use crate::chain::NO_KEY;
use crate::scheme::{Attempt, PayoutSender, refused, unknown};
use crate::service::PaymentService;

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
        // Payouts share their tables with payments, whose ids callers can influence.
        let id = Hasher::new("payout").part(id.0).finish();
        match self.bounded(Attempt::Later, payout_sender.pay_out(id, &address, amount)).await {
            // The journal does not watch a payout. If it is dropped, its chain's sender sends it again.
            Settlement::Landed { transaction, fee, .. } => {
                Settlement::Landed { transaction, fee, is_final: true }
            }
            other => other,
        }
    }
}
