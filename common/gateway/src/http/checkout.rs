//! Payments as HTTP: what a caller brought, the challenge, and the receipt.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CACHE_CONTROL};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::outbound::headers::balance_key;
use tollmesh_core::payment::{Account, Payment, PaymentId, Refusal, RefusalKind};
use tollmesh_core::run::Run;
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{Buyer, Credential, Engine, EngineError, PaymentProof, SpendingLimit, secret_digest};
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::payload::PaymentPayload;
use tollmesh_settlement::{Charge, PaymentService};

use super::challenge_cache::ChallengeCache;
use crate::error::ApiError;
use crate::public_url::PublicUrl;
use crate::respond::{NO_STORE, with_body};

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
pub(super) fn balance_in(headers: &HeaderMap) -> Option<Result<Digest, EngineError>> {
    let key = match headers.get(KEY).filter(|key| !key.is_empty()) {
        Some(key) => balance_key(key.as_bytes()).unwrap_or(key.as_bytes().trim_ascii()),
        None => balance_key(headers.get(AUTHORIZATION)?.as_bytes())?,
    };
    let mut secret = [0; 32];
    Some(
        hex::decode_to_slice(key.strip_prefix(b"tm_").unwrap_or_default(), &mut secret)
            .map(|()| secret_digest(&secret))
            .map_err(|_| EngineError::UnknownKey),
    )
}

/// A payment as its caller presented it, with the charge that it must match.
struct OfferedPayment<'a> {
    payments: &'a PaymentService,
    charge: &'a Charge<'a>,
    payload: PaymentPayload,
    /// Set once it is found to be used. Anyone can copy a used payment from its chain, so it proves no wallet.
    used: OnceLock<Refusal>,
}

fn engine_error(error: VerifyError) -> EngineError {
    match error {
        VerifyError::Refused(why) => EngineError::Unpaid(Some(why.message)),
        VerifyError::Unavailable(why) => EngineError::PaymentsUnavailable(why),
    }
}

#[async_trait]
impl PaymentProof for OfferedPayment<'_> {
    fn id(&self) -> PaymentId {
        self.payload.id()
    }

    fn claimed_payer(&self) -> Option<Account> {
        self.payments.claimed_payer(&self.payload)
    }

    async fn verify(&self) -> Result<Payment, EngineError> {
        let verified = self.payments.verify(&self.payload, self.charge).await;
        if let Err(VerifyError::Refused(refusal)) = &verified
            && refusal.kind == RefusalKind::AlreadyUsed
        {
            self.used.get_or_init(|| refusal.clone());
        }
        verified.map_err(engine_error)
    }

    async fn prove(&self) -> Result<Payment, EngineError> {
        if let Some(refusal) = self.used.get() {
            return Err(engine_error(VerifyError::Refused(refusal.clone())));
        }
        self.payments.prove(&self.payload, self.charge).await.map_err(engine_error)
    }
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
        max_usd: Option<Usd>,
    ) -> (Sale<'a>, Buyer<'a>) {
        let (payments, limit) = (&*self.payments, max_usd.map(SpendingLimit::new));
        let mut sale = Sale { checkout: self, charge, payment: None, limit: limit.clone() };
        let credential = match payment_header(headers).map(|header| payments.decode(header.as_bytes())) {
            None => balance_in(headers)
                .map_or(Credential::None, |key| key.map_or_else(Credential::Invalid, Credential::Balance)),
            Some(Err(error)) => Credential::Invalid(EngineError::InvalidPayment(error.to_string())),
            Some(Ok(payload)) => {
                sale.payment = Some((payload.id(), payload.version()));
                Credential::Payment(Box::new(OfferedPayment {
                    used: OnceLock::new(),
                    payments,
                    charge,
                    payload,
                }))
            }
        };
        (sale, Buyer::new(credential, limit))
    }
}

/// One call to a paid route.
pub struct Sale<'a> {
    checkout: &'a Checkout,
    charge: &'a Charge<'a>,
    /// The payment that was brought, and its x402 version.
    payment: Option<(PaymentId, u8)>,
    limit: Option<SpendingLimit>,
}

impl<'a> Sale<'a> {
    /// How a route that sells a secret describes [`Self::idempotency_key`].
    pub(crate) const IDEMPOTENCY_KEY_DOC: &'static [(&'static str, &'static str)] =
        &[("Idempotency-Key", "A random string, with which the same payment can ask for its secret again")];

    /// Turns `Unpaid` into a challenge, and adds a receipt if the payment paid for a run that `is_this_sale`.
    pub async fn close(
        self,
        result: Result<Response, ApiError>,
        is_this_sale: impl FnOnce(&Run) -> bool,
    ) -> Response {
        let response = match result {
            Ok(response) => self.with_receipt(response, is_this_sale).await,
            Err(ApiError::Engine(EngineError::Unpaid(refusal))) => {
                self.challenge(refusal.as_deref()).await.into_response()
            }
            Err(failure @ ApiError::Engine(EngineError::Conflict | EngineError::AlreadyIssued)) => {
                failure.into_response()
            }
            Err(failure) => self.with_receipt(failure.into_response(), is_this_sale).await,
        };
        with_cost(response, self.limit.as_ref().map(SpendingLimit::charged))
    }

    async fn with_receipt(
        &self,
        mut response: Response,
        is_this_sale: impl FnOnce(&Run) -> bool,
    ) -> Response {
        if let Some((payment, version)) = self.payment
            && let Ok(Some(stored)) =
                Box::pin(self.checkout.engine.journal.runs.live_of_payment(payment)).await
            && let run = &stored.run
            && let Some(bound) = run.bound_payment().filter(|_| !run.is_pending() && is_this_sale(run))
        {
            let amount = if bound.from_credit { Amount::ZERO } else { run.amount };
            let receipt =
                tollmesh_payments::wire::receipt(&bound.payment.payer, &bound.transaction, amount, version);
            response
                .headers_mut()
                .extend([(PAYMENT_RESPONSE, receipt.clone()), (X_PAYMENT_RESPONSE, receipt)]);
        }
        response
    }

    async fn challenge(&self, refusal: Option<&str>) -> Result<Response, ApiError> {
        let Checkout { challenges, payments, .. } = self.checkout;
        let challenge = challenges
            .get(payments, self.charge, refusal)
            .await
            .map_err(|why| EngineError::PaymentsUnavailable(why.0))?;
        let mut response = with_body(StatusCode::PAYMENT_REQUIRED, challenge.body);
        response.headers_mut().insert(PAYMENT_REQUIRED, challenge.header);
        response.headers_mut().insert(CACHE_CONTROL, NO_STORE);
        Ok(response)
    }

    /// The `Idempotency-Key` that lets this call's payment ask for its secret again.
    pub fn idempotency_key(headers: &HeaderMap) -> Option<Bytes> {
        headers
            .get("idempotency-key")
            .filter(|key| !key.is_empty())
            .map(|key| Bytes::copy_from_slice(key.as_bytes()))
    }
}
