//! `/supported`, `/verify` and `/settle`, for the other sellers that the operator lists.
//!
//! A seller serves whoever we report as paid, so each payment is reported as paid only once.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Usd;
use tollmesh_core::payment::Settlement;
use tollmesh_core::time::Timestamp;

use crate::book::{Table, keep_outcome_until};
use crate::cashier::Cashier;
use crate::network::{Family, network_id, v1_name};
use crate::order::{FacilitatorRequest, Order};
use crate::presented::{Presented, Signed};
use crate::rail::Rail;
use crate::settler::{ALREADY_USED, Attempt, EXPIRED, Listing, Unavailable, VerifyError, refused, unknown};
use crate::wire::{SCHEME, clip};

const BODY_BYTES_MAX: usize = 64 * 1024;
/// How long a seller may keep asking about a payment that was pending.
const KEEP_PENDING: Duration = Duration::from_secs(86_400);

type Answer = (StatusCode, Json<Value>);

/// A payment that a seller asked us to settle.
#[derive(Serialize, Deserialize)]
struct Asked {
    /// Its transfer id, which covers the payee, the amount and the asset.
    terms: Digest,
    verified_at: Timestamp,
    was_reported_paid: bool,
}

impl Cashier {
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

    fn read_order(&self, body: &[u8]) -> Result<(&Rail, Order), Rejection> {
        let malformed =
            |message| Rejection { status: StatusCode::BAD_REQUEST, code: "invalid_payload", message };
        let invalid = |code, message| Rejection { status: StatusCode::OK, code, message };
        let request: FacilitatorRequest<'_> = serde_json::from_slice(body)
            .map_err(|error| malformed(clip(&error.to_string(), 160).to_owned()))?;
        let presented = Presented::of(request.payment_payload).map_err(malformed)?;
        let terms = request.payment_requirements;
        let rail = (self.rails_for_others().find(|rail| rail.network.id() == network_id(&terms.network)))
            .ok_or_else(|| invalid("invalid_network", "the network is not among /supported".to_owned()))?;
        let (network, family) = (&rail.network, rail.network.family);

        let wrong_terms = |message: String| invalid("invalid_payment_requirements", message);
        let asset = terms.asset.as_deref().unwrap_or_default();
        if terms.scheme != SCHEME
            || !family.same_address(asset, &network.asset.token) && asset != network.id()
        {
            return Err(wrong_terms(format!(
                "only exact payments in {} are settled here",
                network.asset.token
            )));
        }
        let pay_to = terms.pay_to.as_deref().and_then(|text| family.address(text));
        let pay_to = (pay_to.filter(|address| self.payees.contains(address)))
            .ok_or_else(|| wrong_terms("payTo is not a seller that this facilitator serves".to_owned()))?;
        let least = network.charge(Usd::ZERO).map(|(least, _)| least).unwrap_or_default();
        let amount = (terms
            .amount()
            .filter(|&amount| amount >= least && u64::try_from(amount.units()).is_ok()))
        .ok_or_else(|| wrong_terms(format!("the amount must be a whole number from {least} to 2^64")))?;

        let checked =
            presented.check_labels(network).and_then(|()| presented.signed.check(network, &pay_to, amount));
        let payer = checked.map_err(|reason| Rejection::of(reason, family))?;
        if let (Signed::Solana(transfer), Some(Value::String(memo))) =
            (&presented.signed, terms.extra().get("memo"))
            && !transfer.has_memo(memo)
        {
            return Err(invalid(
                "invalid_payload",
                "the transaction's one memo must be extra.memo".to_owned(),
            ));
        }
        let agent = agent_of(rail).and_then(|(_, agent)| agent.as_str().map(str::to_owned));
        let (id, signed) = (presented.id(), presented.signed);
        Ok((
            rail,
            Order {
                id,
                signed,
                payer,
                pay_to,
                amount,
                agent,
                verified_at: Timestamp::now(),
                evidence: Bytes::new(),
            },
        ))
    }

    async fn settle_for_seller(&self, rail: &Rail, order: &mut Order) -> Result<Settlement, Unavailable> {
        let key = Hasher::new("facilitated").part(order.id.0.0).finish();
        let _turn = match self.book.begin(key, Attempt::First) {
            Ok(turn) => turn,
            Err(outcome) => return Ok(outcome),
        };
        let terms = order.transfer_id(&rail.network.asset);
        let record = |order: &Order, was_reported_paid, keep_until| {
            let asked = Asked { terms, verified_at: order.verified_at, was_reported_paid };
            self.book.write(vec![Table::Facilitated.put(key, &asked, keep_until)])
        };
        let attempt = match self.book.read::<Asked>(Table::Facilitated, key)? {
            Some(asked) if asked.was_reported_paid || asked.terms != terms => {
                return Ok(refused(ALREADY_USED));
            }
            Some(asked) => {
                order.verified_at = asked.verified_at;
                Attempt::Later
            }
            None => {
                if let Err(error) = rail.verify(order).await {
                    return Ok(Attempt::First.unsent(error));
                }
                record(order, false, Timestamp::now() + KEEP_PENDING).await?;
                Attempt::First
            }
        };
        let outcome = self.bounded(attempt, rail.settler.settle(order, attempt)).await;
        match outcome {
            Settlement::Landed { .. } => record(order, true, keep_outcome_until(order)).await?,
            Settlement::Refused { .. } | Settlement::NotAttempted { .. } => {
                self.book.write(vec![Table::Facilitated.delete(key)]).await?;
            }
            Settlement::SaidUsed { .. } | Settlement::Unknown { .. } => {}
        }
        Ok(outcome)
    }
}

struct Rejection {
    status: StatusCode,
    code: &'static str,
    message: String,
}

impl Rejection {
    /// With the code that the published facilitators give, where a seller acts on it.
    fn of(message: String, family: Family) -> Self {
        let code = match family {
            Family::Evm if message == ALREADY_USED => "invalid_exact_evm_nonce_already_used",
            _ if message == ALREADY_USED => "duplicate_settlement",
            _ if message.starts_with("insufficient funds") => "insufficient_funds",
            Family::Evm if message.starts_with(EXPIRED) => {
                "invalid_exact_evm_payload_authorization_valid_before"
            }
            Family::Evm if message.contains("not yet valid") => {
                "invalid_exact_evm_payload_authorization_valid_after"
            }
            Family::Evm if message.contains("signature") => "invalid_exact_evm_payload_signature",
            Family::Evm if message.contains("recipient") => "invalid_exact_evm_payload_recipient_mismatch",
            Family::Evm if message.contains("amount is") => {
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

fn agent_of(rail: &Rail) -> Option<(&'static str, Value)> {
    let Listing::Offered(offer) = rail.settler.listing() else { return None };
    let key = rail.network.family.agent_key()?;
    Some((key, offer.extra.get(key)?.clone()))
}

async fn supported(State(cashier): State<Arc<Cashier>>) -> Json<Value> {
    let (mut kinds, mut signers) = (Vec::new(), json!({}));
    for rail in cashier.rails_for_others() {
        let (id, extra) = (rail.network.id(), Value::from_iter(agent_of(rail)));
        if let Some((_, agent)) = agent_of(rail) {
            signers[id] = json!([agent]);
        }
        for (version, network) in [(2, id)].into_iter().chain(v1_name(id).map(|name| (1, name))) {
            kinds.push(json!({"x402Version": version, "scheme": SCHEME, "network": network, "extra": extra}));
        }
    }
    Json(json!({"kinds": kinds, "extensions": [], "signers": signers}))
}

async fn verify(State(cashier): State<Arc<Cashier>>, body: Bytes) -> Answer {
    let payer = async {
        let (rail, order) = cashier.read_order(&body)?;
        match rail.verify(&order).await {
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

async fn settle(State(cashier): State<Arc<Cashier>>, body: Bytes) -> Answer {
    // Echoed in the seller's own spelling, which differs between versions.
    let request = serde_json::from_slice::<FacilitatorRequest<'_>>(&body);
    let network =
        request.map(|request| request.payment_requirements.network.into_owned()).unwrap_or_default();
    let mut answer = json!({"success": false, "transaction": "", "network": network});
    let settled = async {
        let (rail, mut order) = cashier.read_order(&body)?;
        answer["payer"] = order.payer.clone().into();
        match cashier.settle_for_seller(rail, &mut order).await.unwrap_or_else(unknown) {
            Settlement::Landed { transaction } => {
                (answer["success"], answer["transaction"]) = (true.into(), transaction.into());
                answer["amount"] = order.amount.to_string().into();
                Ok(())
            }
            Settlement::Refused { reason } => Err(Rejection::of(reason, rail.network.family)),
            Settlement::NotAttempted { reason } => {
                Err(Rejection::unavailable("unexpected_settle_error", reason))
            }
            Settlement::SaidUsed { reason } | Settlement::Unknown { reason } => {
                // Sellers ask again only if this is not empty, so without a transaction it is the payment's id.
                answer["transaction"] =
                    rail.settler.open_transaction(&order).unwrap_or_else(|| order.id.0.to_string()).into();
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
