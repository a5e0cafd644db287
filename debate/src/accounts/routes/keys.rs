//! API keys, in Consensable's words and in DebateTalk's.

use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use super::{CONSENSABLE, DEBATETALK, NAME_CHARS_MAX, iso};
use crate::accounts::Refusal;
use crate::accounts::account::Account;
use crate::accounts::keys::{self, Key, KeyKind};
use crate::door::{Answer, Call, Routes, json, json_as};
use crate::record::Dialect;

const SCOPE: &str = "debate:run";

pub fn routes() -> Routes {
    let all = |door: crate::door::Door| door.on(&[Method::GET], list).merge(door.on(&[Method::POST], create));
    let one = DEBATETALK.on(&[Method::DELETE], revoke).merge(DEBATETALK.on(&[Method::PATCH], update));
    Routes::new()
        .route("/api/keys", all(CONSENSABLE))
        .route("/api/keys/{id}", CONSENSABLE.on(&[Method::DELETE], revoke))
        .route("/v1/user/api-keys", all(DEBATETALK))
        .route("/v1/user/api-keys/{id}", one)
}

fn holder(call: &Call) -> Result<(&Account, KeyKind), Refusal> {
    let account = call.account()?;
    let kind = if call.dialect == Dialect::Consensable { KeyKind::Consensable } else { KeyKind::DebateTalk };
    kind.check_allowed(call.caller.plan())?;
    Ok((account, kind))
}

fn show(key: &Key) -> Value {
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

/// A day alone means its end.
fn expiry(call: &Call) -> Result<Option<Timestamp>, Refusal> {
    call.fields.optional("expires_at", |field| {
        let time = Some(field.time()?.1).filter(|&time| time > call.app.accounts.now());
        time.ok_or_else(|| field.wrong("must be in the future"))
    })
}

async fn list(call: Call) -> Answer {
    let (account, kind) = holder(&call)?;
    let keys = keys::list(&call.app.store, &account.id, kind).await?;
    // DebateTalk's keys have no field that could say that they are revoked.
    let listed = keys.iter().filter(|key| kind == KeyKind::Consensable || key.revoked_at.is_none());
    json(json!({"keys": listed.map(show).collect::<Value>()}))
}

async fn create(call: Call) -> Answer {
    let (account, kind) = holder(&call)?;
    let (name, mut expires_at) = (call.fields.required("name")?.text(NAME_CHARS_MAX)?, None);
    if kind == KeyKind::DebateTalk {
        let scopes = call.fields.required("scopes")?;
        if !scopes.list(1..=8)?.iter().all(|scope| scope.eq_ignore_ascii_case(SCOPE)) {
            return Err(scopes.wrong(format!("may hold only {SCOPE}")));
        }
        expires_at = expiry(&call)?;
    }
    let (key, text) = call.app.accounts.create_key(account, kind, name.to_owned(), expires_at).await?;
    let mut shown = show(&key);
    shown["key"] = text.into();
    json_as(StatusCode::CREATED, shown)
}

async fn update(call: Call) -> Answer {
    let (account, kind) = holder(&call)?;
    let name = call.fields.optional("name", |name| name.text(NAME_CHARS_MAX))?;
    let (is_active, expires_at) = (call.fields.optional("is_active", |flag| flag.flag())?, expiry(&call)?);
    let edit = |key: &mut Key| {
        key.name = name.unwrap_or(&key.name).to_owned();
        key.is_active = is_active.unwrap_or(key.is_active);
        key.expires_at = expires_at.or(key.expires_at).filter(|_| !call.fields.is_null("expires_at"));
    };
    json(show(&call.app.accounts.change_key(account, kind, &call.id, edit).await?))
}

async fn revoke(call: Call) -> Answer {
    let ((account, kind), accounts) = (holder(&call)?, &call.app.accounts);
    accounts.change_key(account, kind, &call.id, |key| key.revoked_at = Some(accounts.now())).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
