//! Checks an `exact` payment, and moves no money.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::{Account, Payment, Refusal, RefusalKind};
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::payload::{DecodeError, PaymentPayload, SignedTransfer};
use tollmesh_payments::wire::{Resource, clip};

use super::PaymentService;
use crate::challenge::{Charge, requirements};
use crate::order::PaymentOrder;
use crate::pricing::Due;
use crate::rail::Rail;
use crate::scheme::{Offer, Support};
use crate::upto::Permit;

/// How far a chain's clock may be behind ours.
const CLOCK_LAG_MAX: Duration = Duration::from_secs(120);
/// Far longer than a Solana blockhash lasts.
const BLOCKHASH_LIFETIME_MAX: Duration = Duration::from_secs(3600);

impl PaymentService {
    /// Reads `PAYMENT-SIGNATURE` or `X-PAYMENT`.
    pub fn decode(&self, header: &[u8]) -> Result<PaymentPayload, DecodeError> {
        PaymentPayload::decode(header)
    }

    /// Checks that a payment can be settled. Moves no money and records nothing. `address` is where it came from.
    pub async fn verify(
        &self,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
        address: CallerId,
    ) -> Result<Payment, VerifyError> {
        let (rail, mut order, usd) = self.check_terms(payload, charge)?;
        let offer =
            rail.offer().await?.ok_or_else(|| VerifyError::Refused(payload.network_not_accepted()))?;
        self.apply_offer(&mut order, rail, &offer, payload, charge);
        // A facilitator asks its own node.
        let _turn = if rail.is_own { rail.checks.wait(address).await? } else { None };
        rail.verify(&order).await.inspect_err(|error| {
            if let VerifyError::Unavailable(why) = error {
                self.note_unavailable(rail, why);
            }
        })?;
        payment_of(rail, order, usd)
    }

    /// The account that a payment says it is from. This checks no signature and does no I/O, so it only
    /// tells the caller whether [`Self::prove`] is worth asking. `None` if we do not take that network.
    pub fn claimed_payer(&self, payload: &PaymentPayload) -> Option<Account> {
        let rail = self.rails.iter().find(|rail| payload.is_for(&rail.network))?;
        Some(Account { address: payload.claimed_payer.clone()?, asset: rail.network.asset.clone() })
    }

    /// Checks that whoever sent this payment holds the payer's wallet. Moves no money and records nothing.
    ///
    /// A used payment is public, so the proof is a valid, unexpired signature for this charge that neither
    /// our records nor the chain show as used. The payer's funds do not matter. The caller must also check
    /// the journal's spent payments. `Refused` means that the wallet is certainly not proved, and
    /// `Unavailable` that we cannot tell.
    pub async fn prove(
        &self,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
        address: CallerId,
    ) -> Result<Payment, VerifyError> {
        let (rail, mut order, usd) = self.check_terms(payload, charge)?;
        match rail.handler.support() {
            Support::Offered(offer) => self.apply_offer(&mut order, rail, &offer, payload, charge),
            Support::Unsupported(_) => return Err(VerifyError::Refused(payload.network_not_accepted())),
            // Most proofs need no facilitator, so they do not wait for one that has never answered.
            Support::Unknown(_) => {}
        }
        self.store.check_unused(order.id, order.transfer_id(&rail.network.asset)).await?;
        let _turn = rail.checks.wait(address).await?;
        rail.prove(&order).await?;
        payment_of(rail, order, usd)
    }

    /// Checks the network, the asset, the recipient and the amount, which needs no I/O.
    fn check_terms(
        &self,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
    ) -> Result<(&Rail, PaymentOrder, Usd), VerifyError> {
        let network_not_accepted = || VerifyError::Refused(payload.network_not_accepted());
        let rail = self.rail_for(payload)?;
        let network = &rail.network;
        payload.check_labels(network).map_err(VerifyError::refused)?;
        if !charge.is_offered_on(network) {
            return Err(network_not_accepted());
        }
        let Due { amount, usd, fee_budget } =
            rail.pricing.due_for(charge.price, || payload.signed.amount()).ok_or_else(|| {
                VerifyError::refused(format!(
                    "the least amount on this network is now ${}",
                    rail.pricing.least_inclusive()
                ))
            })?;
        let payer = payload.signed.check(network, &network.pay_to, amount).map_err(VerifyError::refused)?;
        let order = PaymentOrder {
            id: payload.id(),
            signed: payload.signed.clone(),
            payer,
            pay_to: network.pay_to.clone(),
            amount,
            submitter: None,
            verified_at: Timestamp::now(),
            fee_budget: Some(fee_budget),
            evidence: Bytes::new(),
        };
        Ok((rail, order, usd))
    }

    /// Adds what depends on the offer: who submits the payment, and the request for a facilitator.
    fn apply_offer(
        &self,
        order: &mut PaymentOrder,
        rail: &Rail,
        offer: &Offer,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
    ) {
        let mut extra = Cow::Borrowed(&offer.extra);
        // A facilitator may take turns among its fee payers, and it knows its own.
        if let SignedTransfer::Solana(transfer) = &order.signed {
            extra.to_mut().insert("feePayer".to_owned(), transfer.fee_payer().to_string().into());
        }
        let version = if offer.v1 && (payload.version() == 1 || !offer.v2) { 1 } else { 2 };
        let units = order.amount.to_string();
        let resource = Resource::new(charge.resource, charge.description);
        let terms = requirements(rail.scheme.name, &rail.network, &units, &extra);
        // Our own copy, so that no payer can choose what a directory says of us.
        let extensions =
            charge.extensions.filter(|_| self.has_bazaar && payload.echoes_bazaar && !rail.is_own);
        order.verified_at = Timestamp::now();
        order.evidence = order.evidence(&terms, &resource, extensions, version);
        order.submitter =
            rail.network.family.submitter_key().and_then(|key| Some(extra.get(key)?.as_str()?.to_owned()));
    }

    /// Whether we saw for ourselves that a verified payment is its payer's. A facilitator's word is
    /// not enough to spend a credit, since no settlement follows that would show a forgery up.
    pub fn proves_payer(&self, payment: &Payment) -> bool {
        let Some(rail) = self.rail(&payment.payer.asset) else { return false };
        rail.is_own
            || Permit::of(payment).is_some()
            || PaymentOrder::of(payment).is_ok_and(|order| match &order.signed {
                SignedTransfer::Evm(authorization) => {
                    authorization.expires() > order.verified_at
                        && rail
                            .network
                            .evm_domain()
                            .is_some_and(|domain| authorization.is_signed_by_payer(&domain))
                }
                // `SignedTransfer::check` refuses these without their payer's signature.
                SignedTransfer::Solana(_) | SignedTransfer::Icp(_) => true,
            })
    }

    /// Finds the rail by the payment's network, and then by its scheme's family, version and name.
    fn rail_for(&self, payload: &PaymentPayload) -> Result<&Rail, Refusal> {
        let on_network = || self.rails.iter().filter(|rail| payload.is_for(&rail.network));
        on_network().find(|rail| rail.has_exact && rail.scheme.matches(payload)).ok_or_else(|| {
            match on_network().next() {
                Some(rail) if !rail.has_exact => {
                    "only the schemes that the challenge offers are accepted".into()
                }
                Some(rail) => format!(
                    "the scheme {:?} is not accepted; use {:?}",
                    clip(payload.scheme(), 32),
                    rail.scheme.name
                )
                .into(),
                None => payload.network_not_accepted(),
            }
        })
    }
}

fn payment_of(rail: &Rail, order: PaymentOrder, usd: Usd) -> Result<Payment, VerifyError> {
    let expires_at =
        order.signed.expires().unwrap_or(order.verified_at + BLOCKHASH_LIFETIME_MAX) + CLOCK_LAG_MAX;
    // Whatever a facilitator says, since the journal may have forgotten that it was used.
    if expires_at < order.verified_at {
        return Err(RefusalKind::Expired.because("the payment has expired").into());
    }
    let payer = Account { address: order.payer, asset: rail.network.asset.clone() };
    Ok(Payment { id: order.id, payer, amount: order.amount, usd, expires_at, evidence: order.evidence })
}
