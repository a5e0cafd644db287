//! `GET /balance/entries`: a balance's statement.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::ledger::{Entry, LedgerAccount, Position};
use tollmesh_core::money::SignedUsd;
use tollmesh_store::Journal;
use tollmesh_store::journal::BalanceKey;

use super::balance::{find, worth};
use super::checkout::Checkout;
use super::query::parameter;
use crate::discovery::{Key, LazyOperation, Operation};
use crate::entries::{EntryRow, parse_time, period};
use crate::error::ApiError;
use crate::respond::secret_json;

const LIMIT_DEFAULT: usize = 100;
const LIMIT_MAX: usize = 1000;
/// For a key with a limit, one page is picked from this many of the balance's entries, so it may be short or empty.
const SEARCHED_MAX: usize = 2 * LIMIT_MAX;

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
    /// A key with a limit is shown only its own.
    entries: Vec<StatementRow>,
    /// The cursor of the next page, or null at the end.
    next: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct StatementRow {
    #[serde(flatten)]
    entry: EntryRow,
    /// The name of `key`, if that is a key with a limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    key_name: Option<String>,
}

/// Up to `limit` of the entries that `key` may see, and where the next page begins.
async fn page(
    journal: &Journal,
    key: &BalanceKey,
    range: Range<Position>,
    limit: usize,
) -> Result<(Vec<Entry>, Option<Position>), ApiError> {
    let searched = if key.has_limit() { SEARCHED_MAX } else { limit + 1 };
    let mut entries = journal.ledger.statement(key.balance, range, searched).await?;
    let unsearched = entries.get(searched - 1).map(|last| last.position);
    entries.retain(|entry| !key.has_limit() || entry.labels.key == Some(key.id));
    let next = if entries.len() > limit { Some(entries[limit - 1].position) } else { unsearched };
    entries.truncate(limit);
    Ok((entries, next))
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

    let journal = &checkout.engine.journal;
    let (entries, next) = page(journal, &key, range, limit).await?;
    let limited = entries.iter().filter_map(|entry| entry.labels.key_period.and(entry.labels.key));
    let mut names = BTreeMap::new();
    for id in limited.collect::<BTreeSet<_>>() {
        names.extend(journal.keys.get(id).await?.and_then(|key| Some((id, key.limit?.name))));
    }
    let rows = entries.iter().map(|entry| {
        // At today's rate, like the balance itself, so that they add up to it.
        let usd = SignedUsd::from(worth(&checkout, entry.asset(), entry.amount).0);
        let usd = if matches!(entry.from, LedgerAccount::Balance(_) | LedgerAccount::Clearing(_)) {
            -usd
        } else {
            usd
        };
        let key_name = entry.labels.key.and_then(|key| names.get(&key).cloned());
        StatementRow { entry: EntryRow { usd: usd.into(), ..EntryRow::of(entry) }, key_name }
    });
    Ok(secret_json(&Statement { entries: rows.collect(), next: next.map(|next| next.to_string()) }))
}
