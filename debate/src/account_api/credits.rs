//! DebateTalk's routes for credit: the balance, its transactions, checkouts and auto-refill.

use std::sync::Arc;

use axum::Router;
use http::Method;
use serde_json::{Value, json};

use crate::accounts::account::Account;
use crate::accounts::balance::BalanceState;
use crate::accounts::checkout::{PURCHASE_MAX, PURCHASE_MIN};
use crate::accounts::ledger::{self, Entry, Ledger};
use crate::accounts::plans::Tier;
use crate::accounts::refill::{AutoRefill, RefillSettings, RefillState};
use crate::error::ApiError;
use crate::middleware::{ApiRequest, ApiResult, Endpoint, ok_json};
use crate::money::Micros;
use crate::store::Store;

const PAGE_SIZE_DEFAULT: u32 = 50;
const PAGE_SIZE_MAX: u32 = 1_000;

struct CreditsApi {
    store: Store,
    ledger: Arc<Ledger>,
    auto_refill: Arc<AutoRefill>,
}

pub fn routes(
    endpoint: &Endpoint,
    store: Store,
    ledger: Arc<Ledger>,
    auto_refill: Arc<AutoRefill>,
) -> Router {
    Router::new()
        .route("/v1/user/credits", endpoint.on(&[Method::GET], balance))
        .route("/v1/user/credits/transactions", endpoint.on(&[Method::GET], transactions))
        .route("/v1/user/credits/checkout", endpoint.on(&[Method::POST], checkout))
        .route(
            "/v1/user/credits/auto-refill",
            endpoint.on(&[Method::PUT, Method::PATCH, Method::POST], set_auto_refill),
        )
        .route("/v1/checkout/{id}", endpoint.on(&[Method::POST], confirm))
        .with_state(Arc::new(CreditsApi { store, ledger, auto_refill }))
}

fn pro_account(request: &ApiRequest) -> Result<&Account, ApiError> {
    let account = Some(request.account()?).filter(|_| request.caller.plan().tier == Tier::Pro);
    account.ok_or_else(|| ApiError::UpgradeRequired("Credits are only for the Pro tier".into()))
}

/// Describes an account's balance and its auto-refill. Routes differ in what they call the balance, so that
/// is `balance_field`.
pub async fn balance_json(store: &Store, account: &Account, balance_field: &str) -> Result<Value, ApiError> {
    let (state, refill) =
        (BalanceState::read(store, &account.id).await?, RefillState::read(store, &account.id).await?);
    Ok(json!({
        balance_field: state.balance.to_dollars(),
        "reserved_usd": state.reserved.to_dollars(),
        "auto_refill_enabled": refill.settings.enabled,
        "auto_refill_amount_usd": refill.settings.amount.to_dollars(),
        "auto_refill_threshold_usd": refill.settings.threshold.to_dollars(),
        "auto_refill_error": refill.error,
    }))
}

async fn balance(api: Arc<CreditsApi>, request: ApiRequest) -> ApiResult {
    ok_json(balance_json(&api.store, pro_account(&request)?, "balance_usd").await?)
}

async fn transactions(api: Arc<CreditsApi>, request: ApiRequest) -> ApiResult {
    let account = pro_account(&request)?;
    let limit = request
        .fields
        .optional("limit", |limit| limit.integer(1..=PAGE_SIZE_MAX))?
        .unwrap_or(PAGE_SIZE_DEFAULT);
    let offset = request.fields.optional("offset", |offset| offset.integer(0..=u32::MAX))?.unwrap_or(0);
    let (entries, total) = ledger::entries(&api.store, &account.id, offset.into(), limit as usize).await?;
    let to_json = |entry: &Entry| {
        let size = Micros(entry.after.0.abs_diff(entry.before.0)).to_dollars();
        json!({
            "id": entry.id,
            "type": entry.kind,
            "amount_usd": if entry.after < entry.before { -size } else { size },
            "balance_after_usd": entry.after.to_dollars(),
            "description": entry.description,
            "debate_id": entry.debate,
            "created_at": entry.created_at.to_string(),
        })
    };
    ok_json(json!({"transactions": entries.iter().map(to_json).collect::<Value>(), "total": total}))
}

async fn checkout(api: Arc<CreditsApi>, request: ApiRequest) -> ApiResult {
    let account = pro_account(&request)?;
    let amount = request.fields.required("amount")?.dollars(PURCHASE_MIN..=PURCHASE_MAX)?;
    let (checkout, pay_url) = api.ledger.create_checkout(&account.id, amount).await?;
    ok_json(json!({"transaction_id": checkout.id, "pay_url": pay_url, "amount_usd": amount.to_dollars()}))
}

/// Credits a checkout. Only a gateway may call this, and it does so once it has been paid.
async fn confirm(api: Arc<CreditsApi>, request: ApiRequest) -> ApiResult {
    let run = request.credentials.run.as_deref().filter(|_| request.caller.is_service());
    let run = run.ok_or(ApiError::Forbidden("A checkout is paid at its pay_url, on the gateway"))?;
    let paid = request.caller.paid().and_then(Micros::exactly);
    let checkout = api.ledger.confirm_checkout(&request.id, run, paid).await?;
    ok_json(
        json!({"transaction_id": checkout.id, "status": "completed", "amount_usd": checkout.amount.to_dollars()}),
    )
}

async fn set_auto_refill(api: Arc<CreditsApi>, request: ApiRequest) -> ApiResult {
    let (account, fields) = (pro_account(&request)?, &request.fields);
    let enabled = fields.required("enabled")?.boolean()?;
    let old = RefillState::read(&api.store, &account.id).await?.settings;
    // The amounts are optional when auto-refill is being turned off.
    let dollars = |name, min, old| match fields.get(name) {
        None if !enabled => Ok(old),
        _ => fields.required(name)?.dollars(if enabled { min } else { Micros::ZERO }..=PURCHASE_MAX),
    };
    let (amount, threshold) =
        (dollars("amount", PURCHASE_MIN, old.amount)?, dollars("threshold", Micros(1), old.threshold)?);
    let balance_key = fields.optional("balance_key", |field| {
        let is_key = |key: &&str| key.starts_with("tm_") && key.bytes().all(|byte| byte.is_ascii_graphic());
        Some(field.text(200)?)
            .filter(is_key)
            .map(str::to_owned)
            .ok_or_else(|| field.invalid("must be a tm_ key"))
    })?;
    api.auto_refill
        .configure(&account.id, RefillSettings { enabled, amount, threshold }, balance_key)
        .await?;
    ok_json(balance_json(&api.store, account, "balance_usd").await?)
}
