//! `GET /balance/entries`: a balance's statement.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::ledger::{LedgerAccount, Position};
use tollmesh_core::money::SignedUsd;

use super::balance::{find, worth};
use super::checkout::Checkout;
use super::query::parameter;
use crate::discovery::{Key, LazyOperation, Operation};
use crate::entries::{EntryRow, parse_time, period};
use crate::error::ApiError;
use crate::respond::secret_json;

const LIMIT_DEFAULT: usize = 100;
const LIMIT_MAX: usize = 1000;

pub(crate) static ENTRIES: LazyOperation = LazyOperation::new(|| {
    let text = |description| json!({"type": "string", "description": description});
    let properties = json!({
        "since": text("A date or a time. Entries from then on"),
        "until": text("A date or a time. Entries before then"),
        "limit": {"type": "integer", "minimum": 1, "maximum": LIMIT_MAX, "default": LIMIT_DEFAULT},
        "cursor": text("The `next` of the page before"),
    });
    Operation::new::<Statement>(Method::GET, "/balance/entries", "A balance's entries, newest first")
        .key(Key::Required)
        .query(json!({"type": "object", "properties": properties}))
});

#[derive(Serialize, JsonSchema)]
struct Statement {
    /// `usd` is negative for what left the balance, so all the entries add up to it.
    entries: Vec<EntryRow>,
    /// The cursor of the next page, or null at the end.
    next: Option<String>,
}

pub(crate) async fn entries(
    State(checkout): State<Arc<Checkout>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let key = find(&checkout, &headers).await?;
    let given =
        |name| Ok::<_, ApiError>(parameter(query.as_deref(), name)?.filter(|value| !value.is_empty()));
    let time = |name| {
        given(name)?
            .map(|text| parse_time(&text).map_err(|why| ApiError::Invalid(format!("{name}: {why}"))))
            .transpose()
    };
    let mut range = period(time("since")?, time("until")?).map_err(ApiError::Invalid)?;
    if let Some(cursor) = given("cursor")? {
        let invalid =
            |()| ApiError::Invalid(format!("cursor: {} is not the `next` of a statement", quoted(&cursor)));
        range.end = range.end.min(cursor.parse::<Position>().map_err(invalid)?).max(range.start);
    }
    let limit = given("limit")?
        .map_or(Some(LIMIT_DEFAULT), |text| text.parse().ok())
        .filter(|limit| (1..=LIMIT_MAX).contains(limit));
    let limit = limit
        .ok_or_else(|| ApiError::Invalid(format!("limit must be a whole number from 1 to {LIMIT_MAX}")))?;

    let entries = checkout.engine.journal.ledger.statement(key.balance, range, limit + 1).await?;
    let next = (entries.len() > limit).then(|| entries[limit - 1].position.to_string());
    let rows = entries.iter().take(limit).map(|entry| {
        // At today's rate, like the balance itself, so that they add up to it.
        let usd = SignedUsd::from(worth(&checkout, entry.asset(), entry.amount).0);
        let usd = if matches!(entry.from, LedgerAccount::Balance(_) | LedgerAccount::Clearing(_)) {
            -usd
        } else {
            usd
        };
        EntryRow { usd: usd.into(), ..EntryRow::of(entry) }
    });
    Ok(secret_json(&Statement { entries: rows.collect(), next }))
}
