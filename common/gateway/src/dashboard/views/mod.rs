//! The dashboard's views. Each is a piece of HTML, made anew whenever the page asks.

mod channels;
mod controls;
mod income;
mod nodes;
mod overview;
mod payments;
mod payouts;
mod search;
mod statements;

use std::sync::Arc;

use axum::extract::{Path, RawQuery, State};
use axum::response::Response;
use http::HeaderMap;
use maud::html;

use super::state::{Access, Dashboard};
use crate::error::ApiError;
use crate::http::parameter;
use crate::pages::layout::fragment;

pub(super) async fn show(
    State(dashboard): State<Arc<Dashboard>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (access, admin) = (dashboard.access(&headers)?, &dashboard.admin);
    // A view that is not named here is the operator's alone.
    access.require(match &name[..] {
        "overview" | "nodes" => Access::Traffic,
        "income" => Access::Totals,
        _ => Access::Operator,
    })?;
    let given = |name| Ok::<_, ApiError>(parameter(query.as_deref(), name)?.unwrap_or_default());
    // Each with the seconds after which the page asks again.
    let (view, seconds) = match &name[..] {
        "overview" => (overview::view(&dashboard, access).await, 2),
        "income" => (income::view(&dashboard, access, &given("period")?).await?, 5),
        "payments" => (payments::view(admin).await?, 5),
        "nodes" => (nodes::view(&dashboard.status, access, &given("page")?), 2),
        "payouts" => (payouts::view(admin).await?, 15),
        "channels" => (channels::view(admin).await?, 15),
        "statements" => (statements::view(admin.engine.now()), 60),
        "search" => (search::view(admin, &given("q")?, &given("before")?).await?, 60),
        _ => return Err(ApiError::NotFound("there is no such view")),
    };
    Ok(fragment(html! { div data-key=(name) data-refresh=(seconds) { (view) } }))
}
