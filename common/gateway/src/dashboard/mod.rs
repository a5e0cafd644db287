//! `/dashboard` and `/metrics`. Traffic figures are public. Money figures, what names a payer, and what changes
//! anything need the admin token.

mod metrics;
mod snapshot;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::HeaderMap;
use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use tollmesh_core::digest::Hasher;

use self::snapshot::Snapshot;
use crate::error::ApiError;
use crate::respond::secret_json;
use crate::status::Status;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(crate) struct Dashboard {
    pub status: Arc<Status>,
    pub admin_token: String,
    /// See `AdminConfig::public_totals`.
    pub public_totals: Option<bool>,
}

/// `actions` are the admin routes that the page may call.
pub(crate) fn routes(dashboard: &Arc<Dashboard>, actions: Router) -> Router {
    let guard = middleware::from_fn_with_state(dashboard.clone(), require_token);
    let file = |kind: &'static str, text: &'static str| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-cache"),
        ];
        get((headers, text))
    };
    Router::new()
        .route("/dashboard/data", get(data))
        .route("/metrics", get(metrics))
        .with_state(dashboard.clone())
        .route("/dashboard", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/dashboard/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/dashboard/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/dashboard/chart.js", file("text/javascript; charset=utf-8", include_str!("chart.js")))
        .nest("/dashboard/admin", actions.route_layer(guard))
}

fn has_token(dashboard: &Dashboard, headers: &HeaderMap) -> bool {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.trim().split_once(' '));
    let given = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim());
    // Digests are compared, so that the time taken says nothing of the token.
    let digest = |token: &str| Hasher::new("token").part(token).finish();
    digest(given) == digest(&dashboard.admin_token)
}

async fn require_token(State(dashboard): State<Arc<Dashboard>>, request: Request, next: Next) -> Response {
    if !has_token(&dashboard, request.headers()) {
        return ApiError::NotAdmin.into_response();
    }
    next.run(request).await
}

/// The figures that this caller may see. A wrong token is refused, so that a scraper does not lose its money
/// figures unnoticed.
async fn snapshot_for(dashboard: &Dashboard, headers: &HeaderMap) -> Result<Snapshot, ApiError> {
    let public_totals = dashboard.public_totals;
    if public_totals == Some(true) || has_token(dashboard, headers) {
        Ok(Snapshot::of(&dashboard.status, true).await)
    } else if public_totals.is_none() && !headers.contains_key(AUTHORIZATION) {
        Ok(Snapshot::of(&dashboard.status, false).await)
    } else {
        Err(ApiError::NotAdmin)
    }
}

async fn data(State(dashboard): State<Arc<Dashboard>>, headers: HeaderMap) -> Result<Response, ApiError> {
    Ok(secret_json(&snapshot_for(&dashboard, &headers).await?))
}

async fn metrics(State(dashboard): State<Arc<Dashboard>>, headers: HeaderMap) -> Result<Response, ApiError> {
    let page = metrics::render(&snapshot_for(&dashboard, &headers).await?);
    let headers = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"), (CACHE_CONTROL, "no-store")];
    Ok((headers, page).into_response())
}
