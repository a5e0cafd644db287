//! DebateTalk's routes for an account's profile and billing summary.

use std::sync::Arc;

use axum::Router;
use http::Method;
use serde_json::json;
use url::Url;

use super::credits;
use crate::accounts::account::{Account, AccountDirectory};
use crate::accounts::config::AccountsConfig;
use crate::accounts::plans::Tier;
use crate::middleware::{ApiRequest, ApiResult, Endpoint, ok_json};
use crate::store::Store;

const DISPLAY_NAME_CHARS_MAX: usize = 100;

struct ProfileApi {
    store: Store,
    directory: Arc<AccountDirectory>,
    upgrade_url: Option<Url>,
    support_contact: Option<String>,
}

pub fn routes(
    endpoint: &Endpoint,
    store: Store,
    directory: Arc<AccountDirectory>,
    config: &AccountsConfig,
) -> Router {
    let (upgrade_url, support_contact) = (config.upgrade_url.clone(), config.support_contact.clone());
    Router::new()
        .route(
            "/v1/user/profile",
            endpoint.on(&[Method::GET], read).merge(endpoint.on(&[Method::PATCH, Method::PUT], update)),
        )
        .route("/v1/user/billing", endpoint.on(&[Method::GET], billing))
        .with_state(Arc::new(ProfileApi { store, directory, upgrade_url, support_contact }))
}

fn profile_response(request: &ApiRequest, account: &Account) -> ApiResult {
    ok_json(json!({
        "id": account.id,
        "email": account.email,
        "display_name": account.display_name,
        "tier": request.caller.plan().tier,
        "created_at": account.created_at.to_string(),
        "updated_at": account.updated_at.to_string(),
    }))
}

async fn read(_: Arc<ProfileApi>, request: ApiRequest) -> ApiResult {
    profile_response(&request, request.account()?)
}

async fn update(api: Arc<ProfileApi>, request: ApiRequest) -> ApiResult {
    let (id, name) =
        (&request.account()?.id, request.fields.required("display_name")?.text(DISPLAY_NAME_CHARS_MAX)?);
    profile_response(
        &request,
        &api.directory.update(id, |account| account.display_name = Some(name.into())).await?,
    )
}

async fn billing(api: Arc<ProfileApi>, request: ApiRequest) -> ApiResult {
    let (account, tier) = (request.account()?, request.caller.plan().tier);
    let mut billing = match tier {
        Tier::Free => json!({"upgrade_url": api.upgrade_url}),
        Tier::Enterprise => json!({"support_contact": api.support_contact}),
        Tier::Pro => credits::balance_json(&api.store, account, "credit_balance_usd").await?,
    };
    billing["tier"] = json!(tier);
    ok_json(billing)
}
