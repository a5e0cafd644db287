//! Payments as HTTP: what a caller brought, the challenge, and the receipt.

use std::borrow::Cow;

use async_trait::async_trait;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CACHE_CONTROL, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Account, Payment, PaymentId};
use tollmesh_core::request::headers::balance_key;
use tollmesh_core::run::Run;
use tollmesh_payments::{Cashier, Charge, Presented, VerifyError};

use super::respond::{NO_STORE, with_body};
use crate::engine::{Buyer, Credential, PaymentProof, SpendingLimit, secret_digest};
use crate::failure::Failure;
use crate::gateway::Gateway;

const PAYMENT_SIGNATURE: HeaderName = HeaderName::from_static("payment-signature");
const X_PAYMENT: HeaderName = HeaderName::from_static("x-payment");
const PAYMENT_REQUIRED: HeaderName = HeaderName::from_static("payment-required");
const PAYMENT_RESPONSE: HeaderName = HeaderName::from_static("payment-response");
const X_PAYMENT_RESPONSE: HeaderName = HeaderName::from_static("x-payment-response");
const COST_USD: HeaderName = HeaderName::from_static("x-tollmesh-cost-usd");

pub(super) fn payment_header(headers: &HeaderMap) -> Option<&HeaderValue> {
    [PAYMENT_SIGNATURE, X_PAYMENT]
        .into_iter()
        .find_map(|name| headers.get(name).filter(|value| !value.is_empty()))
}

/// The digest of the balance key in `Authorization`, if there is one.
pub(super) fn balance_in(headers: &HeaderMap) -> Option<Result<Digest, Failure>> {
    let key = balance_key(headers.get(AUTHORIZATION)?.as_bytes())?;
    let mut secret = [0; 32];
    Some(
        hex::decode_to_slice(&key[3..], &mut secret)
            .map(|()| secret_digest(&secret))
            .map_err(|_| Failure::UnknownKey),
    )
}

/// A payment as its caller presented it, with the charge that it must match.
struct PresentedPayment<'a> {
    cashier: &'a Cashier,
    charge: &'a Charge<'a>,
    presented: Presented,
}

fn failure_of(error: VerifyError) -> Failure {
    match error {
        VerifyError::Refused(why) => Failure::Unpaid(Some(why)),
        VerifyError::Unavailable(why) => Failure::PaymentsUnavailable(why),
    }
}

#[async_trait]
impl PaymentProof for PresentedPayment<'_> {
    fn id(&self) -> PaymentId {
        self.presented.id()
    }

    fn claimed_payer(&self) -> Option<Account> {
        self.cashier.claimed_payer(&self.presented)
    }

    async fn verify(&self) -> Result<Payment, Failure> {
        self.cashier.verify(&self.presented, self.charge).await.map_err(failure_of)
    }

    async fn prove(&self) -> Result<Account, Failure> {
        self.cashier.prove(&self.presented, self.charge).await.map_err(failure_of)
    }
}

/// Tells a call that sent `x-tollmesh-max-usd` what it was charged.
pub(super) fn with_cost(mut response: Response, cost: Option<Usd>) -> Response {
    let value = |cost: Usd| HeaderValue::try_from(cost.to_string()).expect("a decimal fits a header");
    response.headers_mut().extend(cost.map(|cost| (COST_USD, value(cost))));
    response
}

/// One call to a paid route.
pub struct Sale<'a> {
    gateway: &'a Gateway,
    charge: &'a Charge<'a>,
    /// The payment that was brought, and its x402 version.
    brought: Option<(PaymentId, u8)>,
    limit: Option<SpendingLimit>,
}

impl<'a> Sale<'a> {
    /// How a route that sells a secret describes [`Self::claim`].
    pub(crate) const CLAIM: &'static [(&'static str, &'static str)] =
        &[("Idempotency-Key", "A random string, with which the same payment can ask for its secret again")];

    /// A payment comes before a balance key: a client that has both was challenged because the balance ran low.
    pub fn open(
        gateway: &'a Gateway,
        charge: &'a Charge<'a>,
        headers: &HeaderMap,
        max_usd: Option<Usd>,
    ) -> (Self, Buyer<'a>) {
        let (cashier, limit) = (&*gateway.base.till.cashier, max_usd.map(SpendingLimit::new));
        let mut sale = Self { gateway, charge, brought: None, limit: limit.clone() };
        let credential = match payment_header(headers).map(|header| cashier.decode(header.as_bytes())) {
            None => balance_in(headers)
                .map_or(Credential::None, |key| key.map_or_else(Credential::Invalid, Credential::Balance)),
            Some(Err(error)) => Credential::Invalid(Failure::InvalidPayment(error.to_string())),
            Some(Ok(presented)) => {
                sale.brought = Some((presented.id(), presented.version()));
                Credential::Payment(Box::new(PresentedPayment { cashier, charge, presented }))
            }
        };
        (sale, Buyer::new(credential, limit))
    }

    /// Turns `Unpaid` into a challenge, and adds a receipt if the payment paid for a run that `is_this_sale`.
    pub async fn close(
        self,
        result: Result<Response, Failure>,
        is_this_sale: impl FnOnce(&Run) -> bool,
    ) -> Response {
        let response = match result {
            Ok(response) => self.with_receipt(response, is_this_sale),
            Err(Failure::Unpaid(refusal)) => self.challenge(refusal.as_deref()).await.into_response(),
            Err(failure @ (Failure::Conflict | Failure::AlreadyIssued)) => failure.into_response(),
            Err(failure) => self.with_receipt(failure.into_response(), is_this_sale),
        };
        with_cost(response, self.limit.as_ref().map(SpendingLimit::charged))
    }

    fn with_receipt(&self, mut response: Response, is_this_sale: impl FnOnce(&Run) -> bool) -> Response {
        if let Some((payment, version)) = self.brought
            && let Ok(Some((_, run, _))) = self.gateway.base.journal.run_of_payment(payment)
            && let Some(tender) = run.tender().filter(|_| !run.is_pending() && is_this_sale(&run))
        {
            let amount = if tender.from_credit { Amount::ZERO } else { run.amount };
            let receipt =
                tollmesh_payments::receipt(&tender.payment.payer, &tender.transaction, amount, version);
            response
                .headers_mut()
                .extend([(PAYMENT_RESPONSE, receipt.clone()), (X_PAYMENT_RESPONSE, receipt)]);
        }
        response
    }

    async fn challenge(&self, refusal: Option<&str>) -> Result<Response, Failure> {
        let challenge = self.gateway.base.till.challenge(self.charge, refusal).await?;
        let mut response = with_body(StatusCode::PAYMENT_REQUIRED, challenge.body);
        response.headers_mut().insert(PAYMENT_REQUIRED, challenge.header);
        response.headers_mut().insert(CACHE_CONTROL, NO_STORE);
        Ok(response)
    }

    /// The `Idempotency-Key` that lets this call's payment ask for its secret again.
    pub fn claim(headers: &HeaderMap) -> Option<Bytes> {
        headers
            .get("idempotency-key")
            .filter(|key| !key.is_empty())
            .map(|key| Bytes::copy_from_slice(key.as_bytes()))
    }
}

impl Gateway {
    /// Where callers reach this gateway. Only one that has no `public_url`, and listens on every address or
    /// is called by a certificate's name, has to take a caller's word for it.
    pub fn url_for(&self, headers: &HeaderMap) -> Cow<'_, str> {
        if self.base.config.public_url.is_none()
            && (self.address.ip().is_unspecified() || self.certificates.is_some())
            && let Some(host) = headers.get(HOST).filter(|host| host.len() <= 260)
            && let Ok(host) = http::uri::Authority::try_from(host.as_bytes())
        {
            return format!("{}://{host}", self.base.config.scheme()).into();
        }
        self.url.as_str().into()
    }
}
