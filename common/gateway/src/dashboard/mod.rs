//! `/dashboard` and `/metrics`. Traffic figures are public. Money figures, what names a payer, and what changes
//! anything need the admin token.
//!
//! The page is a frame with no figures. Its script fetches each view as HTML, with the token in a header.

mod actions;
mod chart;
mod frame;
mod income;
mod metrics;
mod snapshot;
mod state;
mod statement;
mod traffic;
mod views;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use self::snapshot::Snapshot;
use self::state::Access;
pub(crate) use self::state::Dashboard;
use crate::error::ApiError;
use crate::respond::secret_json;

/// `admin_routes` are those of the admin socket's routes that the page may call.
pub(crate) fn routes(dashboard: &Arc<Dashboard>, admin_routes: Router) -> Router {
    let guard = middleware::from_fn_with_state(dashboard.clone(), require_token);
    let own_admin_routes = Router::new()
        .route("/payouts/send", post(actions::send_payouts))
        .route("/channels/claim", post(actions::claim_vouchers))
        .route("/statement", get(statement::save))
        .with_state(dashboard.admin.clone());
    Router::new()
        .route("/dashboard", get(frame::page))
        .route("/dashboard/view/{name}", get(views::show))
        .route("/dashboard/data", get(data))
        .route("/metrics", get(metrics))
        .with_state(dashboard.clone())
        .nest("/dashboard/admin", admin_routes.merge(own_admin_routes).route_layer(guard))
}

async fn require_token(State(dashboard): State<Arc<Dashboard>>, request: Request, next: Next) -> Response {
    if !dashboard.has_token(request.headers()) {
        return ApiError::NotAdmin.into_response();
    }
    next.run(request).await
}

/// The figures that this caller may see.
async fn snapshot_for(dashboard: &Dashboard, headers: &HeaderMap) -> Result<Snapshot, ApiError> {
    let with_money = dashboard.public_totals == Some(true) || dashboard.access(headers)? >= Access::Totals;
    Ok(Snapshot::of(&dashboard.status, with_money).await)
}

async fn data(State(dashboard): State<Arc<Dashboard>>, headers: HeaderMap) -> Result<Response, ApiError> {
    Ok(secret_json(&snapshot_for(&dashboard, &headers).await?))
}

async fn metrics(State(dashboard): State<Arc<Dashboard>>, headers: HeaderMap) -> Result<Response, ApiError> {
    let page = metrics::render(&snapshot_for(&dashboard, &headers).await?);
    let headers = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"), (CACHE_CONTROL, "no-store")];
    Ok((headers, page).into_response())
}
