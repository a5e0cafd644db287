//! Statements to save: the CSV of `ledger report` and of `ledger export`.

use crate::admin::export::Cursor;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::response::{IntoResponse, Response};
use clap::ValueEnum;
use futures_util::stream;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use crate::admin::AdminState;
use crate::admin::ledger::write_csv;
use crate::admin::report::{Grouping, Report, report};
use crate::entries::{EntryRow, parse_time, period};
use crate::error::ApiError;
use crate::http::parameter;

/// `by` is a report's grouping, or `entry`.
pub(super) async fn save(
    State(admin): State<Arc<AdminState>>,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let given =
        |name| Ok::<_, ApiError>(parameter(query.as_deref(), name)?.filter(|value| !value.is_empty()));
    let time = |name| given(name)?.map(|text| parse_time(&text).map_err(ApiError::Invalid)).transpose();
    let range = period(time("since")?, time("until")?).map_err(ApiError::Invalid)?;
    let (ledger, by) = (admin.engine.journal.ledger.clone(), given("by")?.unwrap_or_default());
    let body = if by == "entry" {
        // A page that cannot be read breaks the stream, so no short file looks whole.
        Body::from_stream(stream::try_unfold(Some(Cursor::default()), move |cursor| {
            let (ledger, range) = (ledger.clone(), range.clone());
            async move {
                let Some(cursor) = cursor else { return anyhow::Ok(None) };
                let ((entries, next), mut csv) = (cursor.page(&ledger, range).await?, Vec::new());
                let head = cursor.is_at_start().then(|| EntryRow::COLUMNS.map(str::to_owned));
                write_csv(
                    &mut csv,
                    head.into_iter().chain(entries.iter().map(|entry| EntryRow::of(entry).cells())),
                )?;
                Ok(Some((csv, next)))
            }
        }))
    } else {
        let by = Grouping::from_str(&by, true)
            .map_err(|_| ApiError::Invalid("by must be entry, day, month, route, payer or node".into()))?;
        let (Report { columns, rows }, mut csv) = (report(&ledger, by, range).await?, Vec::new());
        write_csv(&mut csv, [columns].into_iter().chain(rows))
            .map_err(|error| ApiError::Invalid(error.to_string()))?;
        csv.into()
    };
    Ok(([(CONTENT_TYPE, "text/csv; charset=utf-8"), (CACHE_CONTROL, "no-store")], body).into_response())
}
