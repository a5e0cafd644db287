//! `/supported`, `/verify` and `/settle`, for the other sellers that the operator lists.
//!
//! A seller serves whoever we report as paid, so each payment is reported as paid only once.

use std::sync::Arc;
use std::time::Duration;
use tollmesh_program::Peer;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::payment::{Refusal, RefusalKind, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::{Family, network_id, v1_name};
use tollmesh_payments::payload::{PaymentPayload, SignedTransfer};
use tollmesh_payments::wire::clip;

use crate::order::{FacilitatorRequest, PaymentOrder};
use crate::rail::Rail;
use crate::scheme::{Attempt, Support, refused, unknown};
use crate::service::PaymentService;
use crate::store::{Table, keep_outcome_until, store_down};

const BODY_BYTES_MAX: usize = 64 * 1024;
/// How long a seller may keep asking about a payment that was pending.
const KEEP_PENDING: Duration = Duration::from_secs(86_400);

type Answer = (StatusCode, Json<Value>);

/// A payment that a seller asked us to settle.
#[derive(Serialize, Deserialize)]
struct SellerRequest {
    /// Its transfer id, which covers the payee, the amount and the asset.
    terms: Digest,
    verified_at: Timestamp,
    was_reported_paid: bool,
}

impl PaymentService {
    /// `None` unless `facilitate_for` lists a payee.
    pub fn facilitator_routes(self: &Arc<Self>) -> Option<Router> {
        (!self.payees.is_empty()).then(|| {
            Router::new()
                .route("/supported", get(supported))
                .route("/verify", post(verify))
                .route("/settle", post(settle))
                .layer(DefaultBodyLimit::max(BODY_BYTES_MAX))
                .with_state(self.clone())
        })
    }

    fn rails_for_others(&self) -> impl Iterator<Item = &Rail> {
        let has_payee =
            |rail: &Rail| self.payees.iter().any(|payee| rail.network.family.address(payee).is_some());
        self.rails.iter().filter(move |rail| rail.is_own && has_payee(rail))
    }

    fn read_order(&self, body: &[u8]) -> Result<(&Rail, PaymentOrder), Rejection> {
        let malformed =
            |message| Rejection { status: StatusCode::BAD_REQUEST, code: "invalid_payload", message };
        let invalid = |code, message| Rejection { status: StatusCode::OK, code, message };
        let request: FacilitatorRequest<'_> = serde_json::from_slice(body)
            .map_err(|error| malformed(clip(&error.to_string(), 160).to_owned()))?;
        let payload = PaymentPayload::of(request.payment_payload).map_err(malformed)?;
        let terms = request.payment_requirements;
        let rail = (self.rails_for_others().find(|rail| rail.network.id() == network_id(&terms.network)))
            .ok_or_else(|| invalid("invalid_network", "the network is not among /supported".to_owned()))?;
        let (network, family) = (&rail.network, rail.network.family);

        let wrong_terms = |message: String| invalid("invalid_payment_requirements", message);
        let asset = terms.asset.as_deref().unwrap_or_default();
        if terms.scheme != rail.scheme.name || !family.names_token(asset, &network.asset.token, network.id())
        {
            return Err(wrong_terms(format!(
                "only exact payments in {} are settled here",
                network.asset.token
            )));
        }
        let pay_to = terms.pay_to.as_deref().and_then(|text| family.address(text));
        let pay_to = (pay_to.filter(|address| self.payees.contains(address)))
            .ok_or_else(|| wrong_terms("payTo is not a seller that this facilitator serves".to_owned()))?;
        let least = rail.pricing.due(Price::Usd(Usd::ZERO)).map(|least| least.amount).unwrap_or_default();
        let amount = (terms
            .amount()
            .filter(|&amount| amount >= least && u64::try_from(amount.units()).is_ok()))
        .ok_or_else(|| wrong_terms(format!("the amount must be a whole number from {least} to 2^64")))?;

        if payload.scheme() != rail.scheme.name {
            return Err(invalid(
                "invalid_payload",
                format!("the payment's scheme is not {}", rail.scheme.name),
            ));
        }
        let checked =
            payload.check_labels(network).and_then(|()| payload.signed.check(network, &pay_to, amount));
        let payer = checked.map_err(|reason| Rejection::of(reason, family))?;
        if let (SignedTransfer::Solana(transfer), Some(Value::String(memo))) =
            (&payload.signed, terms.extra().get("memo"))
            && !transfer.has_memo(memo)
        {
            return Err(invalid(
                "invalid_payload",
                "the transaction's one memo must be extra.memo".to_owned(),
            ));
        }
        let submitter = submitter_of(rail).and_then(|(_, submitter)| submitter.as_str().map(str::to_owned));
        let (id, signed) = (payload.id(), payload.signed);
        Ok((
            rail,
            PaymentOrder {
                id,
                signed,
                payer,
                pay_to,
                amount,
                submitter,
                verified_at: Timestamp::now(),
                fee_budget: None,
                evidence: Bytes::new(),
            },
        ))
    }

    async fn settle_for_seller(
        &self,
        rail: &Rail,
        order: &mut PaymentOrder,
        seller: Peer,
    ) -> Result<Settlement, Unavailable> {
        let key = Hasher::new("facilitated").part(order.id.0.0).finish();
        let _lock = match self.store.begin(key, Attempt::First).await {
            Ok(lock) => lock,
            Err(outcome) => return Ok(outcome),
        };
        let terms = order.transfer_id(&rail.network.asset);
        let record = |order: &PaymentOrder, was_reported_paid, keep_until| {
            let asked = SellerRequest { terms, verified_at: order.verified_at, was_reported_paid };
            self.store.write(vec![Table::Facilitated.put(key, &asked, keep_until)])
        };
        let attempt = match self.store.read::<SellerRequest>(Table::Facilitated, key).await? {
            Some(asked) if asked.was_reported_paid || asked.terms != terms => {
                return Ok(refused(Refusal::already_used()));
            }
            Some(asked) => {
                order.verified_at = asked.verified_at;
                Attempt::Later
            }
            None => {
                if let Err(error) = verify_in_turn(rail, order, seller).await {
                    return Ok(Attempt::First.unsent(error));
                }
                record(order, false, Timestamp::now() + KEEP_PENDING).await.map_err(store_down)?;
                Attempt::First
            }
        };
        let outcome = self.bounded(attempt, rail.handler.settle(order, attempt)).await;
        match outcome {
            Settlement::Landed { ref transaction, fee, .. } => {
                record(order, true, keep_outcome_until(order)).await.map_err(store_down)?;
                drop(self.store.write_with_fee(Vec::new(), &rail.network, transaction, fee));
            }
            Settlement::Refused { .. } | Settlement::NotAttempted { .. } => {
                self.store.write(vec![Table::Facilitated.delete(key)]).await.map_err(store_down)?;
            }
            Settlement::Unattributed { .. } | Settlement::Unknown { .. } => {}
        }
        Ok(outcome)
    }
}

async fn verify_in_turn(rail: &Rail, order: &PaymentOrder, seller: Peer) -> Result<(), VerifyError> {
    let _turn = rail.checks.wait(seller.caller()).await?;
    rail.verify(order).await
}

struct Rejection {
    status: StatusCode,
    code: &'static str,
    message: String,
}

impl Rejection {
    /// Uses the codes of the published facilitators, because sellers act on them.
    fn of(Refusal { kind, message }: Refusal, family: Family) -> Self {
        let code = match (kind, family) {
            (RefusalKind::AlreadyUsed, Family::Evm) => "invalid_exact_evm_nonce_already_used",
            (RefusalKind::AlreadyUsed, _) => "duplicate_settlement",
            (RefusalKind::InsufficientFunds, _) => "insufficient_funds",
            (RefusalKind::Expired, Family::Evm) => "invalid_exact_evm_payload_authorization_valid_before",
            (RefusalKind::NotYetValid, Family::Evm) => "invalid_exact_evm_payload_authorization_valid_after",
            (RefusalKind::BadSignature, Family::Evm) => "invalid_exact_evm_payload_signature",
            (RefusalKind::WrongRecipient, Family::Evm) => "invalid_exact_evm_payload_recipient_mismatch",
            (RefusalKind::WrongAmount, Family::Evm) => {
                "invalid_exact_evm_payload_authorization_value_mismatch"
            }
            _ => "invalid_payload",
        };
        Self { status: StatusCode::OK, code, message }
    }

    fn unavailable(code: &'static str, message: String) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, code, message }
    }
}

fn submitter_of(rail: &Rail) -> Option<(&'static str, Value)> {
    let Support::Offered(offer) = rail.handler.support() else { return None };
    let key = rail.network.family.submitter_key()?;
    Some((key, offer.extra.get(key)?.clone()))
}

async fn supported(State(service): State<Arc<PaymentService>>) -> Json<Value> {
    let (mut kinds, mut signers) = (Vec::new(), json!({}));
    for rail in service.rails_for_others() {
        let (id, extra) = (rail.network.id(), Value::from_iter(submitter_of(rail)));
        if let Some((_, submitter)) = submitter_of(rail) {
            signers[id] = json!([submitter]);
        }
        for (version, network) in [(2, id)].into_iter().chain(v1_name(id).map(|name| (1, name))) {
            kinds.push(json!({"x402Version": version, "scheme": rail.scheme.name, "network": network, "extra": extra}));
        }
    }
    Json(json!({"kinds": kinds, "extensions": [], "signers": signers}))
}

async fn verify(
    State(service): State<Arc<PaymentService>>,
    Extension(seller): Extension<Peer>,
    body: Bytes,
) -> Answer {
    let payer = async {
        let (rail, order) = service.read_order(&body)?;
        match verify_in_turn(rail, &order, seller).await {
            Ok(()) => Ok(order.payer),
            Err(VerifyError::Refused(reason)) => Err(Rejection::of(reason, rail.network.family)),
            Err(VerifyError::Unavailable(why)) => Err(Rejection::unavailable("unexpected_verify_error", why)),
        }
    };
    match payer.await {
        Ok(payer) => (StatusCode::OK, Json(json!({"isValid": true, "payer": payer}))),
        Err(Rejection { status, code, message }) => {
            (status, Json(json!({"isValid": false, "invalidReason": code, "invalidMessage": message})))
        }
    }
}

async fn settle(
    State(service): State<Arc<PaymentService>>,
    Extension(seller): Extension<Peer>,
    body: Bytes,
) -> Answer {
    // Echoed in the seller's own spelling, which differs between versions.
    let request = serde_json::from_slice::<FacilitatorRequest<'_>>(&body);
    let network =
        request.map(|request| request.payment_requirements.network.into_owned()).unwrap_or_default();
    let mut answer = json!({"success": false, "transaction": "", "network": network});
    let settled = async {
        let (rail, mut order) = service.read_order(&body)?;
        answer["payer"] = order.payer.clone().into();
        match service.settle_for_seller(rail, &mut order, seller).await.unwrap_or_else(unknown) {
            Settlement::Landed { transaction, .. } => {
                (answer["success"], answer["transaction"]) = (true.into(), transaction.into());
                answer["amount"] = order.amount.to_string().into();
                Ok(())
            }
            Settlement::Refused { reason } => Err(Rejection::of(reason, rail.network.family)),
            Settlement::NotAttempted { reason } => {
                Err(Rejection::unavailable("unexpected_settle_error", reason))
            }
            // Somebody else submitted it, and only the seller can judge whether that was for this sale.
            Settlement::Unattributed { .. } => {
                Err(Rejection::of(Refusal::already_used(), rail.network.family))
            }
            Settlement::Unknown { reason } => {
                // Sellers ask again only if this is not empty, so without a transaction it is the payment's id.
                answer["transaction"] = rail
                    .handler
                    .open_transaction(&order)
                    .await
                    .unwrap_or_else(|| order.id.0.to_string())
                    .into();
                Err(Rejection { status: StatusCode::OK, code: "settlement_pending", message: reason })
            }
        }
    };
    let Err(Rejection { status, code, message }) = settled.await else {
        return (StatusCode::OK, Json(answer));
    };
    (answer["errorReason"], answer["errorMessage"]) = (code.into(), message.into());
    (status, Json(answer))
}
