//! DebateTalk's profile and billing.

use http::Method;
use serde_json::json;

use super::{DEBATETALK as DOOR, credits};
use crate::accounts::account::Account;
use crate::accounts::plans::Tier;
use crate::door::{Answer, Call, Routes, json};

const DISPLAY_NAME_CHARS_MAX: usize = 100;

pub fn routes() -> Routes {
    Routes::new()
        .route(
            "/v1/user/profile",
            DOOR.on(&[Method::GET], read).merge(DOOR.on(&[Method::PATCH, Method::PUT], update)),
        )
        .route("/v1/user/billing", DOOR.on(&[Method::GET], billing))
}

fn show(call: &Call, account: &Account) -> Answer {
    json(json!({
        "id": account.id,
        "email": account.email,
        "display_name": account.display_name,
        "tier": call.caller.plan().tier,
        "created_at": account.created_at.to_string(),
        "updated_at": account.updated_at.to_string(),
    }))
}

async fn read(call: Call) -> Answer {
    show(&call, call.account()?)
}

async fn update(call: Call) -> Answer {
    let (id, name) =
        (&call.account()?.id, call.fields.required("display_name")?.text(DISPLAY_NAME_CHARS_MAX)?);
    show(
        &call,
        &call.app.accounts.change_account(id, |account| account.display_name = Some(name.into())).await?,
    )
}

async fn billing(call: Call) -> Answer {
    let (account, tier, config) = (call.account()?, call.caller.plan().tier, &call.app.accounts.config);
    let mut billing = match tier {
        Tier::Free => json!({"upgrade_url": config.upgrade_url}),
        Tier::Enterprise => json!({"support_contact": config.support_contact}),
        Tier::Pro => credits::standing(&call, account, "credit_balance_usd").await?,
    };
    billing["tier"] = json!(tier);
    json(billing)
}
