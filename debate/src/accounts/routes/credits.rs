//! DebateTalk's credits: the balance, its transactions, checkouts and auto-refill.

use http::Method;
use serde_json::{Value, json};

use super::DEBATETALK as DOOR;
use crate::accounts::Refusal;
use crate::accounts::account::Account;
use crate::accounts::books::Books;
use crate::accounts::credit::{self, Entry, PURCHASE_MAX, PURCHASE_MIN};
use crate::accounts::plans::Tier;
use crate::accounts::refill::{Refill, Settings};
use crate::dollars::Micros;
use crate::door::{Answer, Call, Routes, json};

const PAGE_USUAL: u32 = 50;
const PAGE_MAX: u32 = 1_000;

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/user/credits", DOOR.on(&[Method::GET], balance))
        .route("/v1/user/credits/transactions", DOOR.on(&[Method::GET], transactions))
        .route("/v1/user/credits/checkout", DOOR.on(&[Method::POST], checkout))
        .route(
            "/v1/user/credits/auto-refill",
            DOOR.on(&[Method::PUT, Method::PATCH, Method::POST], auto_refill),
        )
        .route("/v1/checkout/{id}", DOOR.on(&[Method::POST], confirm))
}

fn pro(call: &Call) -> Result<&Account, Refusal> {
    let account = Some(call.account()?).filter(|_| call.caller.plan().tier == Tier::Pro);
    account.ok_or_else(|| Refusal::Plan("Credits are only for the Pro tier".into()))
}

/// The balance under the name `balance`, and how it is refilled.
pub async fn standing(call: &Call, account: &Account, balance: &str) -> Result<Value, Refusal> {
    let store = &call.app.store;
    let (books, refill) = (Books::read(store, &account.id).await?, Refill::read(store, &account.id).await?);
    Ok(json!({
        balance: books.balance.number(),
        "reserved_usd": books.reserved.number(),
        "auto_refill_enabled": refill.settings.enabled,
        "auto_refill_amount_usd": refill.settings.amount.number(),
        "auto_refill_threshold_usd": refill.settings.threshold.number(),
        "auto_refill_error": refill.error,
    }))
}

async fn balance(call: Call) -> Answer {
    json(standing(&call, pro(&call)?, "balance_usd").await?)
}

async fn transactions(call: Call) -> Answer {
    let account = pro(&call)?;
    let limit = call.fields.optional("limit", |limit| limit.whole(1..=PAGE_MAX))?.unwrap_or(PAGE_USUAL);
    let offset = call.fields.optional("offset", |offset| offset.whole(0..=u32::MAX))?.unwrap_or(0);
    let (entries, total) =
        credit::entries(&call.app.store, &account.id, offset.into(), limit as usize).await?;
    let show = |entry: &Entry| {
        let size = Micros(entry.after.0.abs_diff(entry.before.0)).number();
        json!({
            "id": entry.id,
            "type": entry.kind,
            "amount_usd": if entry.after < entry.before { -size } else { size },
            "balance_after_usd": entry.after.number(),
            "description": entry.description,
            "debate_id": entry.debate,
            "created_at": entry.created_at.to_string(),
        })
    };
    json(json!({"transactions": entries.iter().map(show).collect::<Value>(), "total": total}))
}

async fn checkout(call: Call) -> Answer {
    let (account, accounts) = (pro(&call)?, &call.app.accounts);
    let amount = call.fields.required("amount")?.dollars(PURCHASE_MIN..=PURCHASE_MAX)?;
    let mut change = accounts.store.begin().await;
    let checkout = accounts.open_checkout(&mut change, &account.id, amount, false);
    let pay_url = accounts.pay_url(&checkout)?;
    change.commit().await?;
    json(json!({"transaction_id": checkout.id, "pay_url": pay_url, "amount_usd": amount.number()}))
}

/// Only a gateway calls this, once it has the money.
async fn confirm(call: Call) -> Answer {
    let run = call.credentials.run.as_deref().filter(|_| call.caller.is_service());
    let run = run.ok_or(Refusal::Forbidden("A checkout is paid at its pay_url, on the gateway"))?;
    let paid = call.caller.paid().and_then(Micros::exactly);
    let checkout = call.app.accounts.confirm_checkout(&call.id, run, paid).await?;
    json(
        json!({"transaction_id": checkout.id, "status": "completed", "amount_usd": checkout.amount.number()}),
    )
}

async fn auto_refill(call: Call) -> Answer {
    let (account, fields) = (pro(&call)?, &call.fields);
    let enabled = fields.required("enabled")?.flag()?;
    let old = Refill::read(&call.app.store, &account.id).await?.settings;
    // Turning it off needs no amounts.
    let dollars = |name, least, old| match fields.get(name) {
        None if !enabled => Ok(old),
        _ => fields.required(name)?.dollars(if enabled { least } else { Micros::ZERO }..=PURCHASE_MAX),
    };
    let (amount, threshold) =
        (dollars("amount", PURCHASE_MIN, old.amount)?, dollars("threshold", Micros(1), old.threshold)?);
    let balance_key = fields.optional("balance_key", |field| {
        let is_key = |key: &&str| key.starts_with("tm_") && key.bytes().all(|byte| byte.is_ascii_graphic());
        Some(field.text(200)?)
            .filter(is_key)
            .map(str::to_owned)
            .ok_or_else(|| field.wrong("must be a tm_ key"))
    })?;
    call.app.accounts.set_refill(&account.id, Settings { enabled, amount, threshold, balance_key }).await?;
    json(standing(&call, account, "balance_usd").await?)
}
