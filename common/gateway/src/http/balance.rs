//! `/balance`: pay once, and then by key.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::money::Usd;
use tollmesh_core::request::max_usd;
use tollmesh_core::run::{Goods, RunId};
use tollmesh_payments::Price;
use tollmesh_store::journal::Balance;

use super::paying::{Sale, balance_in};
use super::respond::{Dollars, dollars, secret_json};
use crate::discovery::{Described, Key, Operation};
use crate::engine::{self, Buyer, Credential, PurchaseRequest, secret_digest};
use crate::failure::Failure;
use crate::gateway::Gateway;

const AMOUNTS: std::ops::RangeInclusive<Usd> = Usd::micros(10_000)..=Usd::dollars(1000);

pub(super) static BUY: Described = Described::new(|| {
    let bounds = [*AMOUNTS.start(), *AMOUNTS.end()];
    let usd = json!({"type": "number", "minimum": dollars(bounds[0]), "maximum": dollars(bounds[1])});
    Operation::new::<Bought>(Method::POST, "/balance", "A prepaid balance, held by the gateway's operator")
        .costing(move |_| bounds.map(Price::Usd))
        .key(Key::Unused)
        .query(json!({"type": "object", "properties": {"usd": usd}, "required": ["usd"], "examples": [{"usd": 1}]}))
        .headers(Sale::CLAIM)
        .failing(&[409])
});
pub(super) static SHOW: Described = Described::new(|| {
    Operation::new::<Left>(Method::GET, "/balance", "What is left behind a key").key(Key::Required)
});
pub(super) static CLOSE: Described = Described::new(|| {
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

pub(super) async fn buy(
    State(gateway): State<Arc<Gateway>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let usd = super::parameter(query.as_deref(), "usd")?
        .and_then(|usd| usd.parse().ok())
        .filter(|usd| AMOUNTS.contains(usd));
    let usd: Usd = usd.ok_or_else(|| Failure::Invalid("usd must be an amount from 0.01 to 1000".into()))?;

    let resource = format!("{}/balance?usd={usd}", gateway.url_for(&headers));
    let charge = BUY.charge(Price::Usd(usd), &resource);
    let (sale, buyer) = Sale::open(&gateway, &charge, &headers, max_usd(&headers)?);
    // One balance buying another would let a cent open any number of them.
    let is_prepaid = matches!(buyer.credential(), Credential::Balance(_));
    let buyer = if is_prepaid { Buyer::new(Credential::None, None) } else { buyer };
    let purchase = PurchaseRequest {
        goods: Goods::Balance,
        terms: usd.to_string().into(),
        price: usd,
        idempotency_key: Sale::claim(&headers),
    };
    let result = engine::buy(&gateway.engine, purchase, buyer).await.and_then(|bought| {
        let left = gateway.base.journal.balance(secret_digest(&bought.secret))?;
        let balance_usd = left.map_or(Dollars(Usd::ZERO), |(_, balance)| worth(&gateway, &balance));
        Ok(secret_json(&Bought { key: format!("tm_{}", hex::encode(bought.secret)), balance_usd }))
    });
    Ok(sale.close(result, |run| run.purchase().is_some()).await)
}

pub(super) async fn show(
    State(gateway): State<Arc<Gateway>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (_, balance) = find(&gateway, &headers)?;
    Ok(secret_json(&Left { balance_usd: worth(&gateway, &balance) }))
}

pub(super) async fn close(
    State(gateway): State<Arc<Gateway>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (id, _) = find(&gateway, &headers)?;
    let closed = gateway.base.journal.close_balance(id).await?.ok_or(Failure::UnknownKey)?;
    Ok(secret_json(&Closed {
        balance_usd: Dollars(Usd::ZERO),
        credited_usd: worth(&gateway, &closed),
        payer: closed.buyer.address,
    }))
}

fn find(gateway: &Gateway, headers: &HeaderMap) -> Result<(RunId, Balance), Failure> {
    let key = balance_in(headers).ok_or(Failure::UnknownKey)??;
    gateway.base.journal.balance(key)?.ok_or(Failure::UnknownKey)
}

/// What cannot be spent here now, because its asset is no longer taken, shows as 0.
fn worth(gateway: &Gateway, balance: &Balance) -> Dollars {
    Dollars(gateway.base.till.usd(&balance.buyer.asset, balance.left).unwrap_or_default())
}
