//! Payments as HTTP: what a caller brought, the challenge, and the receipt.

use std::sync::{Arc, OnceLock};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::StreamExt as _;
use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tollmesh_core::boxed::boxed;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::outbound::headers::{REFUSAL, balance_key};
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::{Backing, Run, RunId};
use tollmesh_core::shares::CallerId;
use tollmesh_engine::channels::{self, Voucher};
use tollmesh_engine::{
    Buyer, Credential, Engine, EngineError, PaymentProof, SpendingLimit, secret_digest, until_collected,
};
use tollmesh_payments::evm::channel::{ChannelPayload, Kind, NOTHING_TO_REFUND, OUT_OF_STEP};
use tollmesh_payments::schemes::{Enveloped, SchemePayload};
use tollmesh_payments::wire;
use tollmesh_settlement::{Charge, CheckedVoucher, PaymentService, Schemes, Standing};

use super::challenge_cache::ChallengeCache;
use super::offered::{OfferedPayment, Signed};
use super::vouchers;
use crate::error::ApiError;
use crate::public_url::PublicUrl;
use crate::respond::{NO_STORE, secret_json, with_body};

const PAYMENT_SIGNATURE: HeaderName = HeaderName::from_static("payment-signature");
const X_PAYMENT: HeaderName = HeaderName::from_static("x-payment");
const PAYMENT_REQUIRED: HeaderName = HeaderName::from_static("payment-required");
const PAYMENT_RESPONSE: HeaderName = HeaderName::from_static("payment-response");
const X_PAYMENT_RESPONSE: HeaderName = HeaderName::from_static("x-payment-response");
const KEY: HeaderName = HeaderName::from_static("x-tollmesh-key");
const COST_USD: HeaderName = HeaderName::from_static("x-tollmesh-cost-usd");

pub(super) fn payment_header(headers: &HeaderMap) -> Option<&HeaderValue> {
    [PAYMENT_SIGNATURE, X_PAYMENT]
        .into_iter()
        .find_map(|name| headers.get(name).filter(|value| !value.is_empty()))
}

/// The digest of the caller's balance key, if it sent one. With `x-tollmesh-key`, `Authorization` is the upstream's.
pub(crate) fn balance_in(headers: &HeaderMap) -> Option<Result<Digest, EngineError>> {
    let key = match headers.get(KEY).filter(|key| !key.is_empty()) {
        Some(key) => balance_key(key.as_bytes()).unwrap_or(key.as_bytes().trim_ascii()),
        None => balance_key(headers.get(AUTHORIZATION)?.as_bytes())?,
    };
    Some(digest_of_key(key).ok_or(EngineError::UnknownKey))
}

/// `None` if the text is not a balance's key.
pub(crate) fn digest_of_key(key: &[u8]) -> Option<Digest> {
    let mut secret = [0; 32];
    hex::decode_to_slice(key.strip_prefix(b"tm_")?, &mut secret).ok().map(|()| secret_digest(&secret))
}

/// Tells a call that sent `x-tollmesh-max-usd` what it was charged.
pub(super) fn with_cost(mut response: Response, cost: Option<Usd>) -> Response {
    let value = |cost: Usd| HeaderValue::try_from(cost.to_string()).expect("a decimal fits a header");
    response.headers_mut().extend(cost.map(|cost| (COST_USD, value(cost))));
    response
}

/// What every paid route needs in order to sell something.
pub struct Checkout {
    pub engine: Arc<Engine>,
    pub payments: Arc<PaymentService>,
    pub public_url: PublicUrl,
    challenges: ChallengeCache,
}

impl Checkout {
    pub(crate) fn new(engine: Arc<Engine>, payments: Arc<PaymentService>, public_url: PublicUrl) -> Self {
        Self { engine, payments, public_url, challenges: ChallengeCache::default() }
    }

    /// The payer that a call says it is. A payment's claim is not checked, so this must decide nothing of another's.
    pub async fn claimed_caller(&self, credential: &Credential<'_>) -> Result<Option<CallerId>, EngineError> {
        Ok(match credential {
            Credential::None | Credential::Invalid(_) => None,
            Credential::Payment(payment) => {
                payment.claimed_payer().map(|payer| CallerId::of_wallet(&payer.address))
            }
            Credential::Balance(digest) => Some(self.balance_caller(*digest).await?),
            Credential::Voucher(voucher) => Some(CallerId::of(voucher.terms.id)),
        })
    }

    pub(super) async fn balance_caller(&self, digest: Digest) -> Result<CallerId, EngineError> {
        let key = self.engine.journal.balances.key(digest).await?.ok_or(EngineError::UnknownKey)?;
        Ok(CallerId::of_balance(key.balance))
    }

    /// A payment comes before a balance key: a client that has both was challenged because the balance ran low.
    pub fn open<'a>(
        &'a self,
        charge: &'a Charge<'a>,
        headers: &HeaderMap,
        address: CallerId,
        max_usd: Option<Usd>,
    ) -> (Sale<'a>, Buyer<'a>) {
        let mut sale = Sale {
            checkout: self,
            charge,
            address,
            brought: Brought::Nothing,
            limit: max_usd.map(SpendingLimit::new),
            tells_cost: max_usd.is_some(),
        };
        let credential = match payment_header(headers).map(|header| SchemePayload::decode(header.as_bytes()))
        {
            None => balance_in(headers)
                .map_or(Credential::None, |key| key.map_or_else(Credential::Invalid, Credential::Balance)),
            Some(Err(error)) => Credential::Invalid(EngineError::InvalidPayment(error.to_string())),
            Some(Ok(SchemePayload::Exact(payload))) => sale.take_payment(Signed::Exact(payload)),
            Some(Ok(SchemePayload::Upto(permit))) => sale.take_payment(Signed::Upto(permit)),
            Some(Ok(SchemePayload::Channel(voucher))) => sale.take_voucher(&voucher),
        };
        let buyer = Buyer::new(credential, sale.limit.clone());
        (sale, buyer)
    }
}

/// What a call brought that gets a receipt.
enum Brought {
    Nothing,
    /// With its x402 version.
    Payment(PaymentId, u8),
    Voucher(Arc<Voucher>),
    /// A request for the rest of a channel, or for at most this much. It buys nothing.
    Refund(Arc<Voucher>, Option<Amount>),
}

/// One call to a paid route.
pub struct Sale<'a> {
    checkout: &'a Checkout,
    charge: &'a Charge<'a>,
    /// Wallets are free to make, so what they can take without paying counts against the address that called.
    address: CallerId,
    brought: Brought,
    limit: Option<SpendingLimit>,
    tells_cost: bool,
}

fn with_receipt(mut response: Response, receipt: HeaderValue) -> Response {
    response.headers_mut().extend([(PAYMENT_RESPONSE, receipt.clone()), (X_PAYMENT_RESPONSE, receipt)]);
    response
}

/// Waits for the end of a metered reply whose length is known and short, so that its receipt can tell what it cost.
async fn whole_if_short(response: Response) -> Result<Response, ApiError> {
    const SHORT_BYTES_MAX: usize = 64 * 1024;
    let length =
        response.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if length.is_none_or(|length| length > SHORT_BYTES_MAX) {
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    let body = axum::body::to_bytes(body, SHORT_BYTES_MAX).await.map_err(|_| ApiError::OutcomeUnknown)?;
    Ok(Response::from_parts(head, body.into()))
}

/// Holds a stream's end back until its `upto` payment is settled. A client signs its next approval with the token's
/// nonce as it is then, and this settlement would spoil one that was signed before it.
fn ending_once_collected(response: Response, engine: Arc<Engine>, run: RunId) -> Response {
    let end = futures_util::stream::once(async move { until_collected(&engine, run).await });
    response.map(|body| Body::from_stream(body.into_data_stream().chain(end.filter_map(async |()| None))))
}

impl<'a> Sale<'a> {
    /// How a route that sells a secret describes [`Self::idempotency_key`].
    pub(crate) const IDEMPOTENCY_KEY_DOC: &'static [(&'static str, &'static str)] =
        &[("Idempotency-Key", "A random string, with which the same payment can ask for its secret again")];

    fn take_payment(&mut self, signed: Signed) -> Credential<'a> {
        let payment = OfferedPayment::new(&self.checkout.payments, self.charge, self.address, signed);
        self.brought = Brought::Payment(payment.id(), payment.version());
        Credential::Payment(Box::new(payment))
    }

    fn take_voucher(&mut self, offered: &Enveloped<ChannelPayload>) -> Credential<'a> {
        let payments = &self.checkout.payments;
        let CheckedVoucher { terms, signed, deposit, is_on_offer } =
            match payments.check_voucher(offered, self.charge) {
                Ok(checked) => checked,
                Err(refusal) => return Credential::Invalid(EngineError::Unpaid(Some(refusal))),
            };
        let ceiling = payments.debit(&terms.payer.asset, self.charge.price).unwrap_or_default();
        let voucher = Arc::new(Voucher {
            terms,
            address: self.address,
            is_on_offer,
            signed,
            ceiling,
            deposit,
            deposited: OnceLock::new(),
        });
        if offered.payload.kind == Kind::Refund {
            self.brought =
                Brought::Refund(voucher, offered.payload.amount.map(|amount| Amount::new(amount.0)));
            return Credential::Invalid(EngineError::Unpaid(None));
        }
        // The receipt needs to know what was charged.
        self.limit.get_or_insert_with(|| SpendingLimit::new(Usd::dollars(u32::MAX)));
        self.brought = Brought::Voucher(voucher.clone());
        Credential::Voucher(voucher)
    }

    /// Turns `Unpaid` into a challenge, and adds a receipt to a voucher's reply, or if the payment paid for a run that
    /// `is_this_sale`.
    pub async fn close(
        self,
        result: Result<Response, ApiError>,
        is_this_sale: impl FnOnce(&Run) -> bool,
    ) -> Response {
        let result = match &self.brought {
            Brought::Refund(voucher, most) => Box::pin(self.refund(voucher, *most)).await,
            Brought::Voucher(_) | Brought::Payment(..)
                if matches!(self.charge.schemes, Schemes::All { .. }) =>
            {
                match result {
                    Ok(response) => Box::pin(whole_if_short(response)).await,
                    failure => failure,
                }
            }
            _ => result,
        };
        let response = match (result, &self.brought) {
            (Err(ApiError::Engine(EngineError::Unpaid(refusal))), _) => {
                let why = refusal.as_ref().map(|it| it.message.as_str());
                let challenge = boxed(|| self.challenge(why, None)).await;
                let code = refusal.filter(|_| challenge.is_ok()).map(|it| [(REFUSAL, it.kind.code())]);
                (code, challenge).into_response()
            }
            (
                Err(ApiError::Engine(EngineError::OutOfStep)),
                Brought::Voucher(voucher) | Brought::Refund(voucher, _),
            ) => Box::pin(self.challenge(Some(OUT_OF_STEP), Some(voucher))).await.into_response(),
            (result, Brought::Voucher(voucher)) => {
                Box::pin(self.with_voucher_receipt(result.into_response(), voucher)).await
            }
            (Err(failure @ ApiError::Engine(EngineError::Conflict | EngineError::AlreadyIssued)), _) => {
                failure.into_response()
            }
            (result, Brought::Payment(id, version)) => {
                Box::pin(self.with_payment_receipt(result.into_response(), (*id, *version), is_this_sale))
                    .await
            }
            (result, Brought::Nothing | Brought::Refund(..)) => result.into_response(),
        };
        with_cost(response, self.limit.as_ref().filter(|_| self.tells_cost).map(SpendingLimit::charged))
    }

    async fn refund(&self, voucher: &Voucher, most: Option<Amount>) -> Result<Response, ApiError> {
        let refunded = channels::refund(&self.checkout.engine, voucher, most).await?;
        let receipt = vouchers::refund_receipt(
            voucher,
            &refunded.ok_or(EngineError::Unpaid(Some(NOTHING_TO_REFUND.into())))?,
        );
        Ok(with_receipt(secret_json(&receipt), wire::to_header(&receipt)))
    }

    async fn with_voucher_receipt(&self, response: Response, voucher: &Voucher) -> Response {
        let Checkout { engine, payments, .. } = self.checkout;
        let cost = Price::Usd(self.limit.as_ref().map(SpendingLimit::charged).unwrap_or_default());
        match vouchers::receipt(
            engine,
            voucher,
            payments.debit(&voucher.terms.payer.asset, cost).unwrap_or_default(),
        )
        .await
        {
            Ok(receipt) => with_receipt(response, wire::to_header(&receipt)),
            // The client's next call is corrected instead.
            Err(_) => response,
        }
    }

    async fn with_payment_receipt(
        &self,
        response: Response,
        (payment, version): (PaymentId, u8),
        is_this_sale: impl FnOnce(&Run) -> bool,
    ) -> Response {
        let engine = &self.checkout.engine;
        let stored = engine.journal.runs.live_of_payment(payment).await.ok().flatten();
        let Some(mut stored) = stored.filter(|stored| !stored.run.is_pending() && is_this_sale(&stored.run))
        else {
            return response;
        };
        if stored.backing == Backing::Deferred && stored.is_unfinished() {
            return ending_once_collected(response, engine.clone(), stored.id);
        }
        if stored.uncollected() != Amount::ZERO {
            until_collected(engine, stored.id).await;
            stored = engine.journal.runs.get(stored.id).await.ok().flatten().unwrap_or(stored);
        }
        let Some(bound) = stored.run.bound_payment().filter(|_| stored.uncollected() == Amount::ZERO) else {
            return response;
        };
        let amount = if bound.from_credit || stored.backing == Backing::Deferred {
            Amount::ZERO
        } else {
            stored.run.amount
        };
        with_receipt(response, wire::receipt(&bound.payment.payer, &bound.transaction, amount, version))
    }

    /// With a voucher, it says where that one's channel stands.
    async fn challenge(
        &self,
        refusal: Option<&str>,
        voucher: Option<&Voucher>,
    ) -> Result<Response, ApiError> {
        let Checkout { challenges, payments, .. } = self.checkout;
        let challenge = if voucher.is_none() && self.charge.schemes == Schemes::ExactOrChannel {
            challenges.get(payments, self.charge, refusal).await
        } else {
            let standing = Box::pin(self.standing(voucher)).await?;
            Box::pin(payments.challenge_for(self.charge, refusal, &standing)).await
        };
        let challenge = challenge.map_err(|why| EngineError::PaymentsUnavailable(why.0))?;
        let mut response = with_body(StatusCode::PAYMENT_REQUIRED, challenge.body);
        response.headers_mut().insert(PAYMENT_REQUIRED, challenge.header);
        response.headers_mut().insert(CACHE_CONTROL, NO_STORE);
        Ok(response)
    }

    async fn standing(&self, voucher: Option<&Voucher>) -> Result<Standing, ApiError> {
        let (Checkout { engine, payments, .. }, mut standing) = (self.checkout, Standing::default());
        if matches!(self.charge.schemes, Schemes::All { .. }) {
            for asset in payments.upto_assets().cloned().collect::<Vec<_>>() {
                let unsettled = engine.journal.deferred.exposure(&asset).await?;
                standing.unsettled.push((asset, unsettled));
            }
        }
        if let Some(voucher) = voucher {
            standing.correction =
                Some((voucher.terms.payer.asset.clone(), vouchers::correction(engine, voucher).await?));
        }
        Ok(standing)
    }

    /// The `Idempotency-Key` that lets this call's payment ask for its secret again.
    pub fn idempotency_key(headers: &HeaderMap) -> Option<Bytes> {
        headers
            .get("idempotency-key")
            .filter(|key| !key.is_empty())
            .map(|key| Bytes::copy_from_slice(key.as_bytes()))
    }
}
