//! Consensable's webhook endpoints, and their deliveries.

use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::{CONSENSABLE as DOOR, NAME_CHARS_MAX, iso};
use crate::accounts::Refusal;
use crate::accounts::webhooks::delivery::{self, Attempt, Delivery};
use crate::accounts::webhooks::{self, EVENT, Webhook};
use crate::door::{Answer, Call, Routes, json, json_as};
use crate::fields::Field;
use crate::store::Read;

const URL_CHARS_MAX: usize = 512;
const DELIVERIES_SHOWN: usize = 50;

pub fn routes() -> Routes {
    Routes::new()
        .route("/api/webhooks", DOOR.on(&[Method::GET], list).merge(DOOR.on(&[Method::POST], create)))
        .route(
            "/api/webhooks/{id}",
            DOOR.on(&[Method::PATCH], update).merge(DOOR.on(&[Method::DELETE], delete)),
        )
        .route("/api/webhooks/{id}/rotate-secret", DOOR.on(&[Method::POST], rotate))
        .route("/api/webhooks/{id}/deliveries", DOOR.on(&[Method::GET], deliveries))
}

fn show(webhook: &Webhook) -> Value {
    json!({
        "id": webhook.id,
        "name": webhook.name,
        "url": webhook.url,
        "events": [EVENT],
        "isActive": webhook.is_active,
        "createdAt": webhook.created_at.to_string(),
    })
}

fn url(call: &Call, field: &Field<'_>) -> Result<String, Refusal> {
    let url = field.text(URL_CHARS_MAX)?;
    call.app.accounts.check_webhook_url(url).map(|()| url.to_owned())
}

fn check_events(field: Field<'_>) -> Result<(), Refusal> {
    let are_known = field.list(1..=8)?.iter().all(|event| event.eq_ignore_ascii_case(EVENT));
    if are_known { Ok(()) } else { Err(field.wrong(format!("may hold only {EVENT}"))) }
}

async fn list(call: Call) -> Answer {
    let webhooks = webhooks::list(&call.app.store, &call.account()?.id).await?;
    json(json!({"webhooks": webhooks.iter().map(show).collect::<Value>()}))
}

async fn create(call: Call) -> Answer {
    let (account, fields) = (call.account()?, &call.fields);
    let (url, name) = (url(&call, &fields.required("url")?)?, fields.required("name")?.text(NAME_CHARS_MAX)?);
    check_events(fields.required("events")?)?;
    let webhook =
        call.app.accounts.create_webhook(&account.id, call.caller.plan(), name.to_owned(), url).await?;
    let mut shown = show(&webhook);
    shown["secret"] = webhook.secret.into();
    json_as(StatusCode::CREATED, shown)
}

async fn update(call: Call) -> Answer {
    let (account, fields) = (call.account()?, &call.fields);
    let url = fields.optional("url", |field| url(&call, &field))?;
    let name = fields.optional("name", |name| name.text(NAME_CHARS_MAX))?;
    let is_active = fields.optional("isActive", |flag| flag.flag())?;
    fields.optional("events", check_events)?;
    let edit = |webhook: &mut Webhook| {
        webhook.url = url.unwrap_or_else(|| webhook.url.clone());
        webhook.name = name.unwrap_or(&webhook.name).to_owned();
        webhook.is_active = is_active.unwrap_or(webhook.is_active);
    };
    json(show(&call.app.accounts.change_webhook(&account.id, &call.id, edit).await?))
}

async fn delete(call: Call) -> Answer {
    call.app.accounts.delete_webhook(&call.account()?.id, &call.id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn rotate(call: Call) -> Answer {
    let edit = |webhook: &mut Webhook| webhook.secret = webhooks::new_secret();
    let webhook = call.app.accounts.change_webhook(&call.account()?.id, &call.id, edit).await?;
    json(json!({"secret": webhook.secret}))
}

async fn deliveries(call: Call) -> Answer {
    let store = &call.app.store;
    let webhook = webhooks::find(store, &call.account()?.id, &call.id).await?;
    let deliveries: Vec<Delivery> = store.values(&delivery::rows(&webhook), DELIVERIES_SHOWN).await?;
    json(json!({"deliveries": deliveries.iter().map(show_delivery).collect::<Value>()}))
}

fn show_delivery(delivery: &Delivery) -> Value {
    let attempt = |Attempt { at, status, error }: &Attempt| json!({"at": at.to_string(), "httpStatus": status, "error": error});
    let last = delivery.attempts.last();
    json!({
        "id": delivery.id,
        "eventType": EVENT,
        "attemptCount": delivery.attempts.len(),
        "lastHttpStatus": last.and_then(|last| last.status),
        "lastError": last.and_then(|last| last.error.as_ref()),
        "deliveredAt": iso(last.filter(|last| last.error.is_none()).map(|last| last.at)),
        "nextAttemptAt": iso(delivery.next_attempt_at),
        "attempts": delivery.attempts.iter().map(attempt).collect::<Value>(),
        "createdAt": delivery.created_at.to_string(),
    })
}
