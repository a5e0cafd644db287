//! Consensable's routes for webhook endpoints and their deliveries.

use std::sync::Arc;

use axum::Router;
use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::common::{NAME_CHARS_MAX, iso};
use crate::accounts::delivery::{Attempt, Delivery};
use crate::accounts::webhooks::{self, EVENT, Webhook, Webhooks};
use crate::error::ApiError;
use crate::fields::Field;
use crate::middleware::{ApiRequest, ApiResult, Endpoint, json_with_status, ok_json};
use crate::store::{ReadRows, Store};

const URL_CHARS_MAX: usize = 512;
const DELIVERIES_SHOWN: usize = 50;

struct WebhooksApi {
    store: Store,
    webhooks: Arc<Webhooks>,
}

pub fn routes(endpoint: &Endpoint, store: Store, webhooks: Arc<Webhooks>) -> Router {
    Router::new()
        .route("/api/webhooks", endpoint.on(&[Method::GET], list).merge(endpoint.on(&[Method::POST], create)))
        .route(
            "/api/webhooks/{id}",
            endpoint.on(&[Method::PATCH], update).merge(endpoint.on(&[Method::DELETE], delete)),
        )
        .route("/api/webhooks/{id}/rotate-secret", endpoint.on(&[Method::POST], rotate))
        .route("/api/webhooks/{id}/deliveries", endpoint.on(&[Method::GET], deliveries))
        .with_state(Arc::new(WebhooksApi { store, webhooks }))
}

fn to_json(webhook: &Webhook) -> Value {
    json!({
        "id": webhook.id,
        "name": webhook.name,
        "url": webhook.url,
        "events": [EVENT],
        "isActive": webhook.is_active,
        "createdAt": webhook.created_at.to_string(),
    })
}

fn read_url(webhooks: &Webhooks, field: &Field<'_>) -> Result<String, ApiError> {
    let url = field.text(URL_CHARS_MAX)?;
    webhooks.check_url(url).map(|()| url.to_owned())
}

fn check_events(field: Field<'_>) -> Result<(), ApiError> {
    let are_known = field.list(1..=8)?.iter().all(|event| event.eq_ignore_ascii_case(EVENT));
    if are_known { Ok(()) } else { Err(field.invalid(format!("may hold only {EVENT}"))) }
}

async fn list(api: Arc<WebhooksApi>, request: ApiRequest) -> ApiResult {
    let webhooks = webhooks::list(&api.store, &request.account()?.id).await?;
    ok_json(json!({"webhooks": webhooks.iter().map(to_json).collect::<Value>()}))
}

async fn create(api: Arc<WebhooksApi>, request: ApiRequest) -> ApiResult {
    let (account, fields) = (request.account()?, &request.fields);
    let (url, name) =
        (read_url(&api.webhooks, &fields.required("url")?)?, fields.required("name")?.text(NAME_CHARS_MAX)?);
    check_events(fields.required("events")?)?;
    let (webhook, secret) =
        api.webhooks.create(&account.id, request.caller.plan(), name.to_owned(), url).await?;
    let mut body = to_json(&webhook);
    body["secret"] = secret.into();
    json_with_status(StatusCode::CREATED, body)
}

async fn update(api: Arc<WebhooksApi>, request: ApiRequest) -> ApiResult {
    let (account, fields) = (request.account()?, &request.fields);
    let url = fields.optional("url", |field| read_url(&api.webhooks, &field))?;
    let name = fields.optional("name", |name| name.text(NAME_CHARS_MAX))?;
    let is_active = fields.optional("isActive", |flag| flag.boolean())?;
    fields.optional("events", check_events)?;
    let edit = |webhook: &mut Webhook| {
        webhook.url = url.unwrap_or_else(|| webhook.url.clone());
        webhook.name = name.unwrap_or(&webhook.name).to_owned();
        webhook.is_active = is_active.unwrap_or(webhook.is_active);
    };
    ok_json(to_json(&api.webhooks.update(&account.id, &request.id, edit).await?))
}

async fn delete(api: Arc<WebhooksApi>, request: ApiRequest) -> ApiResult {
    api.webhooks.delete(&request.account()?.id, &request.id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn rotate(api: Arc<WebhooksApi>, request: ApiRequest) -> ApiResult {
    ok_json(json!({"secret": api.webhooks.rotate_secret(&request.account()?.id, &request.id).await?}))
}

async fn deliveries(api: Arc<WebhooksApi>, request: ApiRequest) -> ApiResult {
    let store = &api.store;
    let webhook = webhooks::find(store, &request.account()?.id, &request.id).await?;
    let deliveries: Vec<Delivery> =
        store.values(&webhooks::delivery_rows(&webhook), DELIVERIES_SHOWN).await?;
    ok_json(json!({"deliveries": deliveries.iter().map(delivery_json).collect::<Value>()}))
}

fn delivery_json(delivery: &Delivery) -> Value {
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
