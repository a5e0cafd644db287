//! A payment with the terms that it was checked against, and its stored form.

use bytes::{Buf as _, BufMut as _, Bytes};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Asset, Payment, PaymentId};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::payload::{Envelope, SignedTransfer};
use tollmesh_payments::wire::{self, Requirements, Resource, Terms};

/// Evidence is this byte, the time of verification in 8 bytes, the fee budget in millionths of a dollar in 8 more,
/// and a facilitator request. Release 1 wrote format 1, which has no budget.
const FORMAT: u8 = 2;

/// The time of verification, the fee budget and the facilitator request.
fn split(mut evidence: Bytes) -> Option<(Timestamp, Option<Usd>, Bytes)> {
    let format = evidence.try_get_u8().ok().filter(|format| (1..=FORMAT).contains(format))?;
    let verified_at = Timestamp::from_millis(evidence.try_get_u64().ok()?);
    let budget = if format == 1 { None } else { Some(Usd::micros(evidence.try_get_u64().ok()?)) };
    Some((verified_at, budget, evidence))
}

pub(crate) struct PaymentOrder {
    pub id: PaymentId,
    pub signed: SignedTransfer,
    pub payer: String,
    pub pay_to: String,
    pub amount: Amount,
    /// The fee payer or spender that the offer named.
    pub submitter: Option<String>,
    pub verified_at: Timestamp,
    /// The most that settling it may cost. `None` for no limit but the operator's own caps.
    pub fee_budget: Option<Usd>,
    pub evidence: Bytes,
}

/// The body of a facilitator's `/verify` and `/settle`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FacilitatorRequest<'a> {
    #[serde(borrow)]
    pub payment_payload: Envelope<'a>,
    #[serde(borrow)]
    pub payment_requirements: Terms<'a>,
}

/// The parts of that body which are needed to settle it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredRequest<'a> {
    #[serde(borrow)]
    payment_payload: StoredPayload<'a>,
    #[serde(borrow)]
    payment_requirements: Terms<'a>,
}

#[derive(Deserialize)]
struct StoredPayload<'a> {
    #[serde(borrow)]
    payload: wire::Payload<'a>,
}

impl PaymentOrder {
    /// Written as `version` where the network has a name in it: payloads are the same in both.
    pub fn evidence(
        &self,
        offer: &Requirements<'_>,
        resource: &Resource<'_>,
        extensions: Option<&RawValue>,
        version: u8,
    ) -> Bytes {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Request<'a> {
            x402_version: u8,
            payment_payload: Payload<'a>,
            payment_requirements: &'a Requirements<'a>,
        }
        #[derive(Serialize)]
        #[serde(untagged, rename_all_fields = "camelCase")]
        enum Payload<'a> {
            V1 {
                x402_version: u8,
                scheme: &'a str,
                network: &'a str,
                payload: &'a SignedTransfer,
            },
            V2 {
                x402_version: u8,
                resource: &'a Resource<'a>,
                accepted: &'a Requirements<'a>,
                payload: &'a SignedTransfer,
                #[serde(skip_serializing_if = "Option::is_none")]
                extensions: Option<&'a RawValue>,
            },
        }

        let signed = &self.signed;
        let v1 = if version == 1 { offer.in_v1(resource) } else { None };
        let request = match &v1 {
            Some(v1) => Request {
                x402_version: 1,
                payment_payload: Payload::V1 {
                    x402_version: 1,
                    scheme: v1.scheme,
                    network: v1.network,
                    payload: signed,
                },
                payment_requirements: v1,
            },
            None => Request {
                x402_version: 2,
                payment_payload: Payload::V2 {
                    x402_version: 2,
                    resource,
                    accepted: offer,
                    payload: signed,
                    extensions,
                },
                payment_requirements: offer,
            },
        };
        let mut evidence = Vec::with_capacity(1536 + extensions.map_or(0, |text| text.get().len()));
        evidence.put_u8(FORMAT);
        evidence.put_u64(self.verified_at.millis());
        evidence.put_u64(self.fee_budget.map_or(u64::MAX, Usd::whole_micros));
        serde_json::to_writer(&mut evidence, &request).expect("our wire types have string keys");
        // It lives as long as its run, so it gives back what it did not use.
        evidence.into_boxed_slice().into()
    }

    pub fn of(payment: &Payment) -> Result<Self, String> {
        let (verified_at, fee_budget, evidence) = split(payment.evidence.clone())
            .ok_or("the payment was recorded in a format that this version does not know")?;
        let damaged = || "the payment's record is damaged".to_owned();
        let text = str::from_utf8(&evidence).map_err(|_| damaged())?;
        let request: StoredRequest<'_> = serde_json::from_str(text).map_err(|_| damaged())?;
        let signed = SignedTransfer::parse(&request.payment_payload.payload).map_err(|_| damaged())?;
        let terms = request.payment_requirements;
        Ok(Self {
            id: payment.id,
            submitter: signed
                .family()
                .submitter_key()
                .and_then(|key| Some(terms.extra().get(key)?.as_str()?.to_owned())),
            signed,
            payer: payment.payer.address.clone(),
            pay_to: terms.pay_to.ok_or_else(damaged)?,
            amount: payment.amount,
            verified_at,
            fee_budget,
            evidence: payment.evidence.clone(),
        })
    }

    /// What an outcome is filed under. A payer can sign several transfers with one nonce, and so
    /// with one `id`; that one of them landed says nothing for the others.
    pub fn transfer_id(&self, asset: &Asset) -> Digest {
        let mut hasher = Hasher::new("transfer");
        hasher.part(self.id.0.0).part(&asset.network).part(&asset.token);
        hasher.part(&self.pay_to).part(self.amount.units().to_be_bytes()).finish()
    }

    pub fn facilitator_request(&self) -> Bytes {
        split(self.evidence.clone()).map(|(.., request)| request).unwrap_or_default()
    }
}
