//! The `upto` scheme: a permit is verified before the work, and settled after it, for what the work cost.

mod on_chain;
mod permit;

use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::U256;
use serde_json::json;
use tollmesh_core::money::{Amount, Price};
use tollmesh_core::payment::{Account, Deferral, Payment, Refusal, RefusalKind};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::evm::upto::{PROXY, UptoPayload};
use tollmesh_payments::evm::{self, bad_signature};
use tollmesh_payments::schemes::Enveloped;
use tollmesh_payments::wire::{Extra, PAYMENT_SECONDS};

pub(crate) use self::on_chain::ChainPermits;
pub(crate) use self::permit::{Permit, PermitSettler};
use crate::chain::NetworkContext;
use crate::config::SchemesPlan;

/// What a permit must have left for its settlement, once the route's time-out is over.
const SETTLING_TIME: Duration = Duration::from_secs(120);
/// How far a chain's clock may be behind ours.
const CLOCK_LAG_MAX: Duration = Duration::from_secs(120);

pub(crate) struct UptoRail {
    pub context: NetworkContext,
    pub plan: SchemesPlan,
    pub settler: Arc<dyn PermitSettler>,
    pub domain: evm::Domain,
    /// Whether we pay for gas ourselves.
    pub is_own: bool,
}

/// How long a client should make its permit valid for, on a route with this time-out.
pub(crate) fn permit_seconds(timeout: Duration) -> u64 {
    PAYMENT_SECONDS + (timeout + SETTLING_TIME).as_secs()
}

impl UptoRail {
    fn ceiling(&self, price: Price) -> Option<Amount> {
        self.context.network.rate.amount(self.context.pricing.bare(price))
    }

    /// The offer's amount and `extra`. `None` if it would take what is `unsettled` past the exposure.
    pub fn offer(&self, price: Price, unsettled: Amount) -> Option<(Amount, Extra)> {
        let amount = self.ceiling(price)?.plus(self.context.pricing.upto_surcharge(self.is_own));
        let extra = [
            ("assetTransferMethod", json!("permit2")),
            ("facilitatorAddress", json!(self.settler.settler()?.to_checksum(None))),
            ("name", json!(self.context.network.token_name)),
            ("version", json!(self.context.network.token_version)),
        ];
        let mut extra: Extra = extra.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
        if self.settler.is_sandbox() {
            // Tells a client that there is no chain to ask for an allowance.
            extra.insert("sandbox".to_owned(), true.into());
        }
        (self.plan.has_upto && unsettled.plus(amount) <= self.plan.upto_exposure).then_some((amount, extra))
    }

    pub fn payer(&self, payload: &UptoPayload) -> Account {
        let address = payload.permit2_authorization.from.to_checksum(None);
        Account { address, asset: self.context.network.asset.clone() }
    }

    /// Checks all that needs no I/O.
    fn check(
        &self,
        offered: &Enveloped<UptoPayload>,
        price: Price,
        timeout: Duration,
    ) -> Result<Permit, Refusal> {
        let (fields, now) = (&offered.payload.permit2_authorization, Timestamp::now());
        let (network, amount) = (&self.context.network, Amount::new(fields.permitted.amount));
        if fields.spender != PROXY || fields.permitted.token != self.domain.token {
            return Err("the permit's spender or token is not the offer's".into());
        }
        if evm::address(&network.pay_to) != Some(fields.witness.to) {
            return Err(RefusalKind::WrongRecipient
                .because(format!("the permit's recipient is not {}", network.pay_to)));
        }
        let surcharge = self.ceiling(price).and_then(|ceiling| amount.minus(ceiling));
        if !surcharge.is_some_and(|surcharge| self.context.pricing.is_upto_surcharge(surcharge, self.is_own))
        {
            return Err(RefusalKind::WrongAmount
                .because(format!("the permit's amount, {amount}, is not the offer's")));
        }
        if fields.witness.valid_after > U256::from(now.seconds()) {
            return Err(RefusalKind::NotYetValid.because("the permit is not yet valid"));
        }
        let deadline = Timestamp::from_millis(fields.deadline.saturating_to::<u64>().saturating_mul(1000));
        let start_by = deadline.min(Timestamp::MAX) - (timeout + SETTLING_TIME);
        if start_by <= now {
            return Err(Refusal::expired(
                "its deadline must outlast the route's timeout; use the offer's maxTimeoutSeconds",
            ));
        }
        // A permit that its payer cancels counts against the exposure until its deadline.
        if deadline > now + Duration::from_secs(permit_seconds(timeout)) + CLOCK_LAG_MAX {
            return Err("the permit's deadline is too far ahead; use the offer's maxTimeoutSeconds".into());
        }
        if !offered.payload.is_signed_by_payer(self.domain.chain_id) {
            return Err(bad_signature());
        }
        // An approval that expires before the permit could pass a simulation now, and fail when it is needed.
        let approval = offered.approval.clone().filter(|approval| approval.deadline >= fields.deadline);
        Ok(Permit { payload: offered.payload.clone(), approval, verified_at: now, start_by, cover: amount })
    }

    pub async fn verify(
        &self,
        offered: &Enveloped<UptoPayload>,
        price: Price,
        timeout: Duration,
    ) -> Result<Payment, VerifyError> {
        let mut permit = self.check(offered, price, timeout)?;
        self.settler.verify(&mut permit).await?;
        Ok(self.payment(&permit))
    }

    /// Checks that it is signed by its payer, unexpired and unused, whatever the payer's funds.
    pub async fn prove(
        &self,
        offered: &Enveloped<UptoPayload>,
        price: Price,
        timeout: Duration,
    ) -> Result<Payment, VerifyError> {
        let permit = self.check(offered, price, timeout)?;
        if self.settler.is_used(&permit).await? {
            Err(Refusal::already_used().into())
        } else {
            Ok(self.payment(&permit))
        }
    }

    fn payment(&self, permit: &Permit) -> Payment {
        let amount = Amount::new(permit.fields().permitted.amount);
        Payment {
            id: permit.payload.id(),
            payer: self.payer(&permit.payload),
            amount,
            usd: self.context.network.rate.usd(amount).unwrap_or_default(),
            expires_at: (Timestamp::from_millis(permit.deadline().saturating_mul(1000)) + CLOCK_LAG_MAX)
                .min(Timestamp::MAX),
            evidence: permit.evidence(),
        }
    }

    pub fn deferral(&self, permit: &Permit) -> Deferral {
        let (start_by, cover, collector) = (permit.start_by, permit.cover, self.settler.collector(permit));
        Deferral { start_by, cover, exposure: self.plan.upto_exposure, collector }
    }
}
