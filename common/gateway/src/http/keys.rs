//! `/balance/keys`: keys that spend a balance only up to a limit.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::route_scope::RouteScope;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{EngineError, secret_digest};
use tollmesh_store::journal::{BalanceKey, CreateKeyError, KeyLimit, Period};

use super::balance::{find_owner, key_text, worth};
use super::body::{BodyReader, UNCOUNTED_BYTES_MAX, Uploader};
use super::checkout::Checkout;
use crate::discovery::{Key, LazyOperation, Operation};
use crate::error::ApiError;
use crate::fields::{Fields, invalid};
use crate::respond::{Dollars, dollars, secret_json};

const NAME_CHARACTERS_MAX: usize = 64;
const ROUTES_MAX: usize = 20;
const LIMIT_MAX: Usd = Usd::dollars(1_000_000);
const PERIODS: [(&str, Period); 2] = [("day", Period::Day), ("month", Period::Month)];

pub(crate) static CREATE: LazyOperation = LazyOperation::new(|| {
    let routes =
        "The only routes that it pays for, each with those below it, such as `POST /proxy` or `/t/weather`";
    let properties = json!({
        "name": {"type": "string", "minLength": 1, "maxLength": NAME_CHARACTERS_MAX},
        "limit_usd": {"type": "number", "exclusiveMinimum": 0, "maximum": dollars(LIMIT_MAX)},
        "per": {"enum": PERIODS.map(|(name, _)| name), "description": "The limit starts afresh each one, in UTC"},
        "routes": {"type": "array", "items": {"type": "string"}, "minItems": 1, "maxItems": ROUTES_MAX, "description": routes},
    });
    Operation::new::<Created>(
        Method::POST,
        "/balance/keys",
        "Makes a key that spends the balance up to a limit",
    )
    .key(Key::Required)
    .body(json!({
        "type": "object",
        "properties": properties,
        "required": ["name", "limit_usd"],
        "additionalProperties": false,
        "examples": [{"name": "agent", "limit_usd": 1, "per": "day"}],
    }))
    .failing(&[403, 409])
});

pub(crate) static LIST: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Listing>(
        Method::GET,
        "/balance/keys",
        "A balance's keys with limits, and what each has spent",
    )
    .key(Key::Required)
    .failing(&[403])
});

pub(crate) static REVOKE: LazyOperation = LazyOperation::new(|| {
    Operation::new::<KeyRow>(Method::DELETE, "/balance/keys/{id}", "Ends a key with a limit")
        .key(Key::Required)
        .failing(&[403, 404])
});

#[derive(Serialize, JsonSchema)]
struct KeyRow {
    /// It is `key` in a statement.
    id: u64,
    name: String,
    limit_usd: Dollars,
    /// `day` or `month`, or null if the limit is for the key's whole life.
    per: Option<&'static str>,
    /// Null if it pays for any route.
    routes: Option<Vec<String>>,
    /// In the current period, with what is held for calls under way.
    spent_usd: Dollars,
    /// Of its limit. The balance itself may hold less.
    left_usd: Dollars,
    resets_at: Option<String>,
    created_at: String,
}

impl KeyRow {
    async fn of(checkout: &Checkout, key: BalanceKey) -> Result<Self, ApiError> {
        let usage = checkout.engine.journal.keys.usage(&key).await?;
        let (limit, usage) = key.limit.zip(usage).ok_or(EngineError::Internal)?;
        let routes: Vec<_> = limit.routes.iter().map(RouteScope::to_string).collect();
        Ok(Self {
            id: key.id.0,
            limit_usd: Dollars(limit.usd),
            per: PERIODS.iter().find(|(_, period)| limit.per == Some(*period)).map(|(name, _)| *name),
            routes: Some(routes).filter(|routes| !routes.is_empty()),
            spent_usd: worth(checkout, &key.buyer.asset, usage.spent),
            left_usd: worth(checkout, &key.buyer.asset, usage.left),
            resets_at: limit.resets_at(checkout.engine.now()).map(|time| time.to_string()),
            created_at: limit.created_at.to_string(),
            name: limit.name,
        })
    }
}

#[derive(Serialize, JsonSchema)]
struct Created {
    /// A Bearer token. It is shown only this once.
    key: String,
    #[serde(flatten)]
    row: KeyRow,
}

#[derive(Serialize, JsonSchema)]
struct Listing {
    /// Oldest first.
    keys: Vec<KeyRow>,
}

pub(crate) async fn create(
    State((checkout, bodies)): State<(Arc<Checkout>, BodyReader)>,
    request: Request,
) -> Result<Response, ApiError> {
    let (head, body) = request.into_parts();
    let owner = find_owner(&checkout, &head.headers).await?;
    let (body, _memory) = bodies.read(body, UNCOUNTED_BYTES_MAX as u64, Uploader::of(&head)).await?;
    let (limit, secret) = (limit_in(&Fields::parse(&body)?, checkout.engine.now())?, rand::random());
    let key = match checkout.engine.journal.keys.create(&owner, secret_digest(&secret), limit).await {
        Ok(key) => key,
        Err(CreateKeyError::BalanceClosed) => return Err(EngineError::UnknownKey.into()),
        Err(CreateKeyError::Journal(error)) => return Err(error.into()),
        Err(full @ (CreateKeyError::TooMany | CreateKeyError::TooManyToday)) => {
            return Err(ApiError::TooManyKeys(full.to_string()));
        }
    };
    Ok(secret_json(&Created { key: key_text(&secret), row: KeyRow::of(&checkout, key).await? }))
}

pub(crate) async fn list(
    State(checkout): State<Arc<Checkout>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (owner, mut keys) = (find_owner(&checkout, &headers).await?, Vec::new());
    for key in checkout.engine.journal.keys.list(owner.balance).await? {
        keys.push(KeyRow::of(&checkout, key).await?);
    }
    Ok(secret_json(&Listing { keys }))
}

pub(crate) async fn revoke(
    State(checkout): State<Arc<Checkout>>,
    id: Result<Path<String>, PathRejection>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    const UNKNOWN: ApiError =
        ApiError::NotFound("this balance has no key with this id; GET /balance/keys lists them");
    let owner = find_owner(&checkout, &headers).await?;
    let id = id.ok().and_then(|Path(id)| id.trim().parse().ok()).ok_or(UNKNOWN)?;
    let key = checkout.engine.journal.keys.revoke(owner.balance, RunId(id)).await?.ok_or(UNKNOWN)?;
    Ok(secret_json(&KeyRow::of(&checkout, key).await?))
}

fn limit_in(fields: &Fields, now: Timestamp) -> Result<KeyLimit, ApiError> {
    // A misspelt `routes` would make a key that pays for everything.
    fields.allow_only(&["name", "limit_usd", "per", "routes"])?;
    fields.require(&["name", "limit_usd"])?;
    let name = fields.text("name", NAME_CHARACTERS_MAX)?.unwrap_or_default();
    if name.contains(char::is_control) {
        return Err(invalid("name", "must have no control characters"));
    }
    let usd = fields.get("limit_usd").and_then(|usd| Usd::deserialize(usd).ok());
    let usd = usd.filter(|usd| Usd::ZERO < *usd && *usd <= LIMIT_MAX);
    let usd = usd
        .ok_or_else(|| invalid("limit_usd", &format!("must be dollars, above 0 and at most {LIMIT_MAX}")))?;
    let period = |per: &Value| {
        let per = per.as_str().unwrap_or_default().trim();
        let found = PERIODS.iter().find(|(name, _)| name.eq_ignore_ascii_case(per));
        found.map(|(_, period)| *period).ok_or_else(|| invalid("per", r#"must be "day" or "month""#))
    };
    Ok(KeyLimit {
        name: name.to_owned(),
        usd,
        per: fields.get("per").map(period).transpose()?,
        routes: fields.get("routes").map(scopes_in).transpose()?.unwrap_or_default(),
        created_at: now,
    })
}

fn scopes_in(routes: &Value) -> Result<Vec<RouteScope>, ApiError> {
    let routes = routes.as_array().map_or(std::slice::from_ref(routes), Vec::as_slice);
    let texts: Option<Vec<&str>> = routes.iter().map(Value::as_str).collect();
    let texts = texts.filter(|texts| (1..=ROUTES_MAX).contains(&texts.len())).ok_or_else(|| {
        invalid(
            "routes",
            &format!("must be a list of 1 to {ROUTES_MAX} strings, or be left out to allow all"),
        )
    })?;
    texts.into_iter().map(|text| text.parse().map_err(|why: String| invalid("routes:", &why))).collect()
}
