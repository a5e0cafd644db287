//! `/balance`: pay once, and then by key.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::request::max_usd;
use tollmesh_core::run::{ProductKind, RunId};
use tollmesh_engine::{Buyer, Credential, EngineError, PurchaseRequest, secret_digest};
use tollmesh_store::journal::Balance;

use super::checkout::{Checkout, Sale, balance_in};
use super::query::parameter;
use crate::discovery::{Key, LazyOperation, Operation};
use crate::error::ApiError;
use crate::respond::{Dollars, dollars, secret_json};

const AMOUNTS: std::ops::RangeInclusive<Usd> = Usd::micros(10_000)..=Usd::dollars(1000);

pub(crate) static BUY: LazyOperation = LazyOperation::new(|| {
    let bounds = [*AMOUNTS.start(), *AMOUNTS.end()];
    let usd = json!({"type": "number", "minimum": dollars(bounds[0]), "maximum": dollars(bounds[1])});
    Operation::new::<Bought>(Method::POST, "/balance", "A prepaid balance, held by the gateway's operator")
        .costing(move |_| bounds.map(Price::Usd))
        .key(Key::Unused)
        .query(json!({"type": "object", "properties": {"usd": usd}, "required": ["usd"], "examples": [{"usd": 1}]}))
        .headers(Sale::IDEMPOTENCY_KEY_DOC)
        .failing(&[409])
});
pub(crate) static SHOW: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Left>(Method::GET, "/balance", "What is left behind a key").key(Key::Required)
});
pub(crate) static CLOSE: LazyOperation = LazyOperation::new(|| {
    let summary = "Ends a key, and credits the rest to its buyer";
    Operation::new::<Closed>(Method::DELETE, "/balance", summary).key(Key::Required)
});

#[derive(Serialize, JsonSchema)]
struct Bought {
    /// A Bearer token that pays for any paid route.
    key: String,
    balance_usd: Dollars,
}

#[derive(Serialize, JsonSchema)]
struct Left {
    balance_usd: Dollars,
}

#[derive(Serialize, JsonSchema)]
struct Closed {
    balance_usd: Dollars,
    credited_usd: Dollars,
    payer: String,
}

pub(crate) async fn buy(
    State(checkout): State<Arc<Checkout>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let usd = parameter(query.as_deref(), "usd")?
        .and_then(|usd| usd.parse().ok())
        .filter(|usd| AMOUNTS.contains(usd));
    let usd: Usd = usd.ok_or_else(|| ApiError::Invalid("usd must be an amount from 0.01 to 1000".into()))?;

    let resource = format!("{}/balance?usd={usd}", checkout.public_url.for_request(&headers));
    let charge = BUY.charge(Price::Usd(usd), &resource);
    let (sale, buyer) = checkout.open(&charge, &headers, max_usd(&headers)?);
    // One balance buying another would let a cent open any number of them.
    let is_prepaid = matches!(buyer.credential(), Credential::Balance(_));
    let buyer = if is_prepaid { Buyer::new(Credential::None, None) } else { buyer };
    let purchase = PurchaseRequest {
        product: ProductKind::Balance,
        terms: usd.to_string().into(),
        price: usd,
        idempotency_key: Sale::idempotency_key(&headers),
    };
    let result = tollmesh_engine::buy(&checkout.engine, purchase, buyer).await.and_then(|bought| {
        let left = checkout.engine.journal.balance(secret_digest(&bought.secret))?;
        let balance_usd = left.map_or(Dollars(Usd::ZERO), |(_, balance)| worth(&checkout, &balance));
        Ok(secret_json(&Bought { key: format!("tm_{}", hex::encode(bought.secret)), balance_usd }))
    });
    Ok(sale.close(result.map_err(ApiError::from), |run| run.purchase().is_some()).await)
}

pub(crate) async fn show(
    State(checkout): State<Arc<Checkout>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (_, balance) = find(&checkout, &headers)?;
    Ok(secret_json(&Left { balance_usd: worth(&checkout, &balance) }))
}

pub(crate) async fn close(
    State(checkout): State<Arc<Checkout>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (id, _) = find(&checkout, &headers)?;
    let closed = checkout.engine.journal.close_balance(id).await?.ok_or(EngineError::UnknownKey)?;
    Ok(secret_json(&Closed {
        balance_usd: Dollars(Usd::ZERO),
        credited_usd: worth(&checkout, &closed),
        payer: closed.buyer.address,
    }))
}

fn find(checkout: &Checkout, headers: &HeaderMap) -> Result<(RunId, Balance), ApiError> {
    let key = balance_in(headers).ok_or(EngineError::UnknownKey)??;
    Ok(checkout.engine.journal.balance(key)?.ok_or(EngineError::UnknownKey)?)
}

/// What cannot be spent here now, because its asset is no longer taken, shows as 0.
fn worth(checkout: &Checkout, balance: &Balance) -> Dollars {
    Dollars(checkout.payments.usd(&balance.buyer.asset, balance.left).unwrap_or_default())
}
