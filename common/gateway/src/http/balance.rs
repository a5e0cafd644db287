//! `/balance`: pay once, and then by key.

use axum::Extension;
use std::sync::Arc;
use tollmesh_program::Peer;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::Asset;
use tollmesh_core::request::max_usd;
use tollmesh_core::run::ProductKind;
use tollmesh_engine::{Buyer, Credential, EngineError, PurchaseRequest, secret_digest};
use tollmesh_settlement::{Assets, Charge, Schemes};
use tollmesh_store::journal::BalanceKey;

use super::checkout::{Checkout, Sale, balance_in};
use super::query::parameter;
use crate::discovery::{Key, LazyOperation, Operation};
use crate::error::ApiError;
use crate::respond::{Dollars, dollars, secret_json};

const AMOUNTS: std::ops::RangeInclusive<Usd> = Usd::micros(10_000)..=Usd::dollars(1000);

pub(crate) static BUY: LazyOperation = LazyOperation::new(|| {
    sells_amount(Operation::new::<Bought>(
        Method::POST,
        "/balance",
        "A prepaid balance, held by the gateway's operator",
    ))
    .key(Key::Unused)
    .headers(Sale::IDEMPOTENCY_KEY_DOC)
    .failing(&[409])
});

pub(crate) static TOP_UP: LazyOperation = LazyOperation::new(|| {
    let summary = "More money for a balance, from the wallet that bought it";
    sells_amount(Operation::new::<Left>(Method::POST, "/balance/top-up", summary))
        .key(Key::Required)
        .failing(&[403])
});

pub(crate) static RECOVER: LazyOperation = LazyOperation::new(|| {
    let summary = "Credits a wallet's balances that were never used. The payment only proves the wallet, and is not settled";
    Operation::new::<Recovered>(Method::POST, "/balance/recover", summary)
        .costing(|_| [Price::Request; 2])
        .key(Key::Unused)
});

fn sells_amount(operation: Operation) -> Operation {
    let bounds = [*AMOUNTS.start(), *AMOUNTS.end()];
    let usd = json!({"type": "number", "minimum": dollars(bounds[0]), "maximum": dollars(bounds[1])});
    operation.costing(move |_| bounds.map(Price::Inclusive)).query(
        json!({"type": "object", "properties": {"usd": usd}, "required": ["usd"], "examples": [{"usd": 1}]}),
    )
}

pub(crate) static SHOW: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Left>(Method::GET, "/balance", "What a key can still spend").key(Key::Required)
});
pub(crate) static CLOSE: LazyOperation = LazyOperation::new(|| {
    let summary = "Ends a balance and all its keys, and credits the rest to its buyer";
    Operation::new::<Closed>(Method::DELETE, "/balance", summary).key(Key::Required).failing(&[403])
});

#[derive(Serialize, JsonSchema)]
struct Bought {
    /// A Bearer token that pays for any paid route.
    key: String,
    balance_usd: Dollars,
}

#[derive(Serialize, JsonSchema)]
struct Left {
    /// For a key with a limit, it is no more than what is left of that.
    balance_usd: Dollars,
    /// The part of it that cannot be spent until its payment is final. It is left out if there is none.
    #[serde(skip_serializing_if = "Option::is_none")]
    clearing_usd: Option<Dollars>,
}

impl Left {
    async fn of(checkout: &Checkout, key: &BalanceKey) -> Result<Self, ApiError> {
        let journal = &checkout.engine.journal;
        if let Some(usage) = journal.keys.usage(key).await? {
            let left = usage.left.min(journal.balances.left(key).await?);
            return Ok(Self { balance_usd: worth(checkout, &key.buyer.asset, left), clearing_usd: None });
        }
        let clearing = journal.balances.clearing(key).await?;
        let clearing_usd = (clearing != Amount::ZERO).then(|| worth(checkout, &key.buyer.asset, clearing));
        Ok(Self { balance_usd: left(checkout, key).await?, clearing_usd })
    }
}

#[derive(Serialize, JsonSchema)]
struct Closed {
    balance_usd: Dollars,
    credited_usd: Dollars,
    payer: String,
}

#[derive(Serialize, JsonSchema)]
struct Recovered {
    /// How many were closed.
    balances: usize,
    credited_usd: Dollars,
    payer: String,
}

pub(crate) async fn buy(
    State(checkout): State<Arc<Checkout>>,
    Extension(peer): Extension<Peer>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let usd = amount_in(query.as_deref())?;

    let resource = format!("{}/balance?usd={usd}", checkout.public_url.for_request(&headers));
    let charge = Charge { schemes: Schemes::Exact, ..BUY.charge(Price::Inclusive(usd), &resource) };
    refuse_if_too_small(&checkout, &charge, usd, &headers)?;
    let (sale, buyer) = checkout.open(&charge, &headers, peer.caller(), max_usd(&headers)?);

    let purchase = PurchaseRequest {
        product: ProductKind::Balance,
        terms: usd.to_string().into(),
        price: usd,
        idempotency_key: Sale::idempotency_key(&headers),
        deposit_to: None,
    };
    let selling = async {
        let secret = tollmesh_engine::buy(&checkout.engine, purchase, wallet_only(buyer)).await?.secret;
        let balance_usd = match checkout.engine.journal.balances.key(secret_digest(&secret)).await? {
            Some(key) => left(&checkout, &key).await?,
            None => Dollars(Usd::ZERO),
        };
        Ok(secret_json(&Bought { key: key_text(&secret), balance_usd }))
    };
    Ok(sale.close(selling.await, |run| run.purchase().is_some()).await)
}

pub(crate) async fn top_up(
    State(checkout): State<Arc<Checkout>>,
    Extension(peer): Extension<Peer>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (usd, key) = (amount_in(query.as_deref())?, find_owner(&checkout, &headers).await?);
    let resource = format!("{}/balance/top-up?usd={usd}", checkout.public_url.for_request(&headers));
    let charge = Charge {
        assets: Assets::Only(&key.buyer.asset),
        schemes: Schemes::Exact,
        ..TOP_UP.charge(Price::Inclusive(usd), &resource)
    };
    refuse_if_too_small(&checkout, &charge, usd, &headers)?;
    let (sale, buyer) = checkout.open(&charge, &headers, peer.caller(), max_usd(&headers)?);
    let is_anothers = matches!(buyer.credential(), Credential::Payment(payment) if payment.claimed_payer().as_ref() != Some(&key.buyer));
    if is_anothers || key.is_grant() {
        return Err(ApiError::WrongPayer);
    }
    let terms = format!("{usd} for {}", key.balance).into();
    let purchase = PurchaseRequest {
        product: ProductKind::TopUp,
        terms,
        price: usd,
        idempotency_key: None,
        deposit_to: Some(key.balance),
    };
    let selling = async {
        tollmesh_engine::buy(&checkout.engine, purchase, wallet_only(buyer)).await?;
        Ok(secret_json(&Left::of(&checkout, &key).await?))
    };
    Ok(sale.close(selling.await, |run| run.purchase().is_some()).await)
}

pub(crate) async fn recover(
    State(checkout): State<Arc<Checkout>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let resource = format!("{}/balance/recover", checkout.public_url.for_request(&headers));
    let (journal, charge) = (
        &checkout.engine.journal,
        Charge { schemes: Schemes::Exact, ..RECOVER.charge(Price::Request, &resource) },
    );
    let (sale, buyer) = checkout.open(&charge, &headers, peer.caller(), max_usd(&headers)?);
    let recovering = async {
        let wallet = buyer.proved_wallet(journal).await?;
        let (balances, credited) = journal.balances.recover(&wallet).await?;
        Ok(secret_json(&Recovered {
            balances,
            credited_usd: worth(&checkout, &wallet.asset, credited),
            payer: wallet.address,
        }))
    };
    Ok(sale.close(recovering.await, |_| false).await)
}

pub(crate) async fn show(
    State(checkout): State<Arc<Checkout>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    Ok(secret_json(&Left::of(&checkout, &*find(&checkout, &headers).await?).await?))
}

pub(crate) async fn close(
    State(checkout): State<Arc<Checkout>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let key = find_owner(&checkout, &headers).await?;
    let withdrawn = checkout.engine.journal.balances.close(&key).await?.ok_or(EngineError::UnknownKey)?;
    let credited_usd =
        worth(&checkout, &key.buyer.asset, if key.is_grant() { Amount::ZERO } else { withdrawn });
    Ok(secret_json(&Closed {
        balance_usd: Dollars(Usd::ZERO),
        credited_usd,
        payer: key.buyer.address.clone(),
    }))
}

pub(crate) fn key_text(secret: &[u8; 32]) -> String {
    format!("tm_{}", hex::encode(secret))
}

fn amount_in(query: Option<&str>) -> Result<Usd, ApiError> {
    let usd = parameter(query, "usd")?.and_then(|usd| usd.parse().ok()).filter(|usd| AMOUNTS.contains(usd));
    usd.ok_or_else(|| ApiError::Invalid("usd must be an amount from 0.01 to 1000".into()))
}

/// A call that brings a payment goes on, since it may be the repeat of one that was settled when fees were lower.
fn refuse_if_too_small(
    checkout: &Checkout,
    charge: &Charge<'_>,
    usd: Usd,
    headers: &HeaderMap,
) -> Result<(), ApiError> {
    let least = checkout.payments.least_inclusive(charge);
    if usd < least && super::checkout::payment_header(headers).is_none() {
        return Err(ApiError::Invalid(format!(
            "usd must now be at least {least}, so that the network's fee is a small part of it"
        )));
    }
    Ok(())
}

/// One balance buying another would let a cent open any number of them.
fn wallet_only(buyer: Buyer<'_>) -> Buyer<'_> {
    if matches!(buyer.credential(), Credential::Balance(_)) {
        Buyer::new(Credential::None, None)
    } else {
        buyer
    }
}

pub(super) async fn find(checkout: &Checkout, headers: &HeaderMap) -> Result<Arc<BalanceKey>, ApiError> {
    let digest = balance_in(headers).ok_or(EngineError::UnknownKey)??;
    Ok(checkout.engine.journal.balances.key(digest).await?.ok_or(EngineError::UnknownKey)?)
}

/// The key that the balance was bought with, which alone may change it.
pub(super) async fn find_owner(
    checkout: &Checkout,
    headers: &HeaderMap,
) -> Result<Arc<BalanceKey>, ApiError> {
    let key = find(checkout, headers).await?;
    if key.has_limit() {
        let why = "a key with a limit can only spend; this needs the key that the balance was bought with";
        return Err(EngineError::KeyNotAllowed(why.into()).into());
    }
    Ok(key)
}

async fn left(checkout: &Checkout, key: &BalanceKey) -> Result<Dollars, ApiError> {
    Ok(worth(checkout, &key.buyer.asset, checkout.engine.journal.balances.left(key).await?))
}

/// What cannot be spent here now, because its asset is no longer taken, shows as 0.
pub(super) fn worth(checkout: &Checkout, asset: &Asset, amount: Amount) -> Dollars {
    Dollars(checkout.payments.usd(asset, amount).unwrap_or_default())
}
