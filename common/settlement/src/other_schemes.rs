//! The payment service's entry points for `upto` and for channels.

use std::sync::Arc;
use std::time::Duration;
use tollmesh_core::shares::CallerId;

use tollmesh_core::channel::Escrow;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Asset, Deferral, Payment, Refusal, Settlement};
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::evm::channel::{self, ChannelPayload};
use tollmesh_payments::evm::upto::{self, UptoPayload};
use tollmesh_payments::schemes::Enveloped;
use tollmesh_payments::wire::clip;

use crate::challenge::{Charge, Schemes};
use crate::channels::CheckedVoucher;
use crate::rail::{Rail, within_verify_timeout};
use crate::scheme::unknown;
use crate::service::PaymentService;
use crate::upto::UptoRail;

fn not_offered(scheme: &str, network: &str) -> Refusal {
    format!("the scheme {scheme:?} on {:?} is not accepted for this route", clip(network, 80)).into()
}

impl PaymentService {
    fn rail_on(&self, network: &str, charge: &Charge<'_>) -> Option<&Rail> {
        self.rails.iter().find(|rail| rail.network.id() == network && charge.is_offered_on(&rail.network))
    }

    pub fn escrows(&self) -> Vec<Arc<dyn Escrow>> {
        self.rails.iter().filter_map(|rail| Some(rail.channels.as_ref()?.escrow.clone())).collect()
    }

    pub fn offers_channels(&self) -> bool {
        self.rails.iter().any(|rail| rail.channels.as_ref().is_some_and(|rail| rail.plan.has_channels))
    }

    /// Checks a voucher's signature and its channel's terms. It does no I/O.
    pub fn check_voucher(
        &self,
        offered: &Enveloped<ChannelPayload>,
        charge: &Charge<'_>,
    ) -> Result<CheckedVoucher, Refusal> {
        let rail = self.rail_on(&offered.network, charge).and_then(|rail| rail.channels.as_ref());
        let is_refund = offered.payload.kind == channel::Kind::Refund;
        let rail =
            rail.filter(|rail| (rail.plan.has_channels || is_refund) && charge.schemes != Schemes::Exact);
        rail.ok_or_else(|| not_offered(channel::SCHEME, &offered.network))?.check(&offered.payload)
    }

    pub fn can_defer(&self) -> bool {
        self.rails.iter().any(|rail| rail.upto.is_some())
    }

    /// The assets in which `upto` is offered.
    pub fn upto_assets(&self) -> impl Iterator<Item = &Asset> {
        let rails =
            self.rails.iter().filter(|rail| rail.upto.as_ref().is_some_and(|rail| rail.plan.has_upto));
        rails.map(|rail| &rail.network.asset)
    }

    fn upto_rail(
        &self,
        offered: &Enveloped<UptoPayload>,
        charge: &Charge<'_>,
    ) -> Result<(&Rail, &UptoRail, Duration), Refusal> {
        match (self.rail_on(&offered.network, charge), charge.schemes) {
            (Some(rail @ Rail { upto: Some(upto), .. }), Schemes::All { timeout }) if upto.plan.has_upto => {
                Ok((rail, upto, timeout))
            }
            _ => Err(not_offered(upto::SCHEME, &offered.network)),
        }
    }

    /// The account that a permit says it is from. No signature is checked.
    pub fn permit_payer(&self, offered: &Enveloped<UptoPayload>, charge: &Charge<'_>) -> Option<Account> {
        Some(self.upto_rail(offered, charge).ok()?.1.payer(&offered.payload))
    }

    pub async fn verify_permit(
        &self,
        offered: &Enveloped<UptoPayload>,
        charge: &Charge<'_>,
        address: CallerId,
    ) -> Result<Payment, VerifyError> {
        let (rail, upto, timeout) = self.upto_rail(offered, charge)?;
        let _turn = rail.checks.wait(address).await?;
        within_verify_timeout(upto.verify(offered, charge.price, timeout)).await
    }

    pub async fn prove_permit(
        &self,
        offered: &Enveloped<UptoPayload>,
        charge: &Charge<'_>,
        address: CallerId,
    ) -> Result<Payment, VerifyError> {
        let (rail, upto, timeout) = self.upto_rail(offered, charge)?;
        let _turn = rail.checks.wait(address).await?;
        within_verify_timeout(upto.prove(offered, charge.price, timeout)).await
    }

    pub fn deferral(&self, payment: &Payment) -> Option<Deferral> {
        self.permit_of(payment).map(|(rail, permit)| rail.deferral(&permit))
    }

    pub async fn collect(&self, payment: &Payment, amount: Amount) -> Settlement {
        match self.permit_of(payment) {
            Some((rail, permit)) => rail.settler.collect(&permit, amount).await,
            None => {
                unknown(format!("{} is no longer configured with an rpc_url", payment.payer.asset.network))
            }
        }
    }
}
