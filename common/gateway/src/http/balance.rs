//! `/balance`: pay once, and then by key.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::HeaderMap;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::run::{Goods, RunId};
use tollmesh_payments::{Charge, Price};
use tollmesh_store::journal::Balance;

use super::paying::{Sale, balance_in};
use super::respond::{dollars, secret_json};
use crate::engine::{Means, Wish, secret_digest};
use crate::failure::Failure;
use crate::gateway::Gateway;

const AMOUNTS: std::ops::RangeInclusive<Usd> = Usd::micros(10_000)..=Usd::dollars(1000);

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
    let description = "A prepaid balance, held by the gateway's operator";
    let charge = Charge { price: Price::Usd(usd), resource: &resource, description, without_icp: false };
    let (sale, means) = Sale::open(&gateway, &charge, &headers);
    // One balance buying another would let a cent open any number of them.
    let means = if matches!(means, Means::Balance(_)) { Means::Nothing } else { means };
    let wish = Wish {
        goods: Goods::Balance,
        terms: usd.to_string().into(),
        price: usd,
        claim: Sale::claim(&headers),
    };
    let result = gateway.engine.buy(wish, means).await.and_then(|bought| {
        let left = gateway.base.journal.balance(secret_digest(&bought.secret))?;
        let left = left.map_or(json!(0), |(_, balance)| worth(&gateway, &balance));
        Ok(secret_json(&json!({"key": format!("tm_{}", hex::encode(bought.secret)), "balance_usd": left})))
    });
    Ok(sale.close(result, |run| run.purchase().is_some()).await)
}

pub(super) async fn show(
    State(gateway): State<Arc<Gateway>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (_, balance) = find(&gateway, &headers)?;
    Ok(secret_json(&json!({"balance_usd": worth(&gateway, &balance)})))
}

pub(super) async fn close(
    State(gateway): State<Arc<Gateway>>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (id, _) = find(&gateway, &headers)?;
    let closed = gateway.base.journal.close_balance(id).await?.ok_or(Failure::UnknownKey)?;
    Ok(secret_json(
        &json!({"balance_usd": 0, "credited_usd": worth(&gateway, &closed), "payer": closed.buyer.address}),
    ))
}

fn find(gateway: &Gateway, headers: &HeaderMap) -> Result<(RunId, Balance), Failure> {
    let key = balance_in(headers).ok_or(Failure::UnknownKey)??;
    gateway.base.journal.balance(key)?.ok_or(Failure::UnknownKey)
}

/// What cannot be spent here now, because its asset is no longer taken, shows as 0.
fn worth(gateway: &Gateway, balance: &Balance) -> Value {
    dollars(gateway.base.till.usd(&balance.buyer.asset, balance.left).unwrap_or_default())
}
