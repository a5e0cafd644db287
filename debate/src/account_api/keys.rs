//! The routes for API keys, in both Consensable's format and DebateTalk's.

use std::sync::Arc;

use axum::Router;
use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use super::common::{NAME_CHARS_MAX, iso};
use crate::accounts::account::Account;
use crate::accounts::keys::{self, ApiKey, ApiKeys, KeyKind};
use crate::clock::Clock;
use crate::error::ApiError;
use crate::middleware::{ApiRequest, ApiResult, Endpoint, json_with_status, ok_json};
use crate::record::Dialect;
use crate::store::Store;

const SCOPE: &str = "debate:run";

struct KeysApi {
    store: Store,
    clock: Clock,
    keys: Arc<ApiKeys>,
}

pub fn routes(
    consensable: &Endpoint,
    debatetalk: &Endpoint,
    store: Store,
    clock: Clock,
    keys: Arc<ApiKeys>,
) -> Router {
    let all =
        |endpoint: &Endpoint| endpoint.on(&[Method::GET], list).merge(endpoint.on(&[Method::POST], create));
    let one = debatetalk.on(&[Method::DELETE], revoke).merge(debatetalk.on(&[Method::PATCH], update));
    Router::new()
        .route("/api/keys", all(consensable))
        .route("/api/keys/{id}", consensable.on(&[Method::DELETE], revoke))
        .route("/v1/user/api-keys", all(debatetalk))
        .route("/v1/user/api-keys/{id}", one)
        .with_state(Arc::new(KeysApi { store, clock, keys }))
}

/// Returns the caller's account and the kind of key that this route manages, if the plan allows such keys.
fn account_and_kind(request: &ApiRequest) -> Result<(&Account, KeyKind), ApiError> {
    let account = request.account()?;
    let kind =
        if request.dialect == Dialect::Consensable { KeyKind::Consensable } else { KeyKind::DebateTalk };
    kind.check_allowed(request.caller.plan())?;
    Ok((account, kind))
}

fn to_json(key: &ApiKey) -> Value {
    let (created_at, last_used_at) = (key.created_at.to_string(), iso(key.last_used_at));
    match key.kind {
        KeyKind::Consensable => json!({
            "id": key.id,
            "name": key.name,
            "keyPrefix": key.prefix,
            "createdAt": created_at,
            "lastUsedAt": last_used_at,
            "revokedAt": iso(key.revoked_at),
        }),
        KeyKind::DebateTalk => json!({
            "id": key.id,
            "name": key.name,
            "prefix": key.prefix,
            "scopes": [SCOPE],
            "is_active": key.is_active,
            "last_used_at": last_used_at,
            "expires_at": iso(key.expires_at),
            "created_at": created_at,
        }),
    }
}

/// Reads `expires_at`. A date without a time means the end of that day.
fn expiry(request: &ApiRequest, now: Timestamp) -> Result<Option<Timestamp>, ApiError> {
    request.fields.optional("expires_at", |field| {
        let time = Some(field.time()?.1).filter(|&time| time > now);
        time.ok_or_else(|| field.invalid("must be in the future"))
    })
}

async fn list(api: Arc<KeysApi>, request: ApiRequest) -> ApiResult {
    let (account, kind) = account_and_kind(&request)?;
    let keys = keys::list(&api.store, &account.id, kind).await?;
    // DebateTalk's format has no field to show that a key is revoked, so it leaves revoked keys out.
    let listed = keys.iter().filter(|key| kind == KeyKind::Consensable || key.revoked_at.is_none());
    ok_json(json!({"keys": listed.map(to_json).collect::<Value>()}))
}

async fn create(api: Arc<KeysApi>, request: ApiRequest) -> ApiResult {
    let (account, kind) = account_and_kind(&request)?;
    let (name, mut expires_at) = (request.fields.required("name")?.text(NAME_CHARS_MAX)?, None);
    if kind == KeyKind::DebateTalk {
        let scopes = request.fields.required("scopes")?;
        if !scopes.list(1..=8)?.iter().all(|scope| scope.eq_ignore_ascii_case(SCOPE)) {
            return Err(scopes.invalid(format!("may hold only {SCOPE}")));
        }
        expires_at = expiry(&request, api.clock.now())?;
    }
    let (key, text) = api.keys.create(account, kind, name.to_owned(), expires_at).await?;
    let mut body = to_json(&key);
    body["key"] = text.into();
    json_with_status(StatusCode::CREATED, body)
}

async fn update(api: Arc<KeysApi>, request: ApiRequest) -> ApiResult {
    let (account, kind) = account_and_kind(&request)?;
    let name = request.fields.optional("name", |name| name.text(NAME_CHARS_MAX))?;
    let (is_active, expires_at) =
        (request.fields.optional("is_active", |flag| flag.boolean())?, expiry(&request, api.clock.now())?);
    let edit = |key: &mut ApiKey| {
        key.name = name.unwrap_or(&key.name).to_owned();
        key.is_active = is_active.unwrap_or(key.is_active);
        key.expires_at = expires_at.or(key.expires_at).filter(|_| !request.fields.is_null("expires_at"));
    };
    ok_json(to_json(&api.keys.update(account, kind, &request.id, edit).await?))
}

async fn revoke(api: Arc<KeysApi>, request: ApiRequest) -> ApiResult {
    let (account, kind) = account_and_kind(&request)?;
    api.keys.update(account, kind, &request.id, |key| key.revoked_at = Some(api.clock.now())).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
