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
use serde::Deserialize;
use tollmesh_core::digest::Hasher;

use self::snapshot::Snapshot;
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::http::secret_json;

pub(crate) const TOKEN_CHARS_MIN: usize = 16;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminConfig {
    /// Without one, it derives from the journal's key.
    pub token: Option<String>,
    /// Which figures need no token: all of them if `true`, none if `false`, and if it is unset all but money.
    pub public_totals: Option<bool>,
}

impl Gateway {
    pub fn admin_token(&self) -> String {
        let derived = || Hasher::new("admin token").part(self.base.journal.server_key()).finish().to_string();
        self.base.config.admin.token.as_deref().map_or_else(derived, |token| token.trim().to_owned())
    }
}

/// `actions` are the admin routes that the page may call.
pub(crate) fn routes(gateway: &Arc<Gateway>, actions: Router) -> Router {
    let guard = middleware::from_fn_with_state(gateway.clone(), require_token);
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
        .with_state(gateway.clone())
        .route("/dashboard", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/dashboard/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/dashboard/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/dashboard/chart.js", file("text/javascript; charset=utf-8", include_str!("chart.js")))
        .nest("/dashboard/admin", actions.route_layer(guard))
}

fn has_token(gateway: &Gateway, headers: &HeaderMap) -> bool {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.trim().split_once(' '));
    let given = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim());
    // Digests are compared, so that the time taken says nothing of the token.
    let digest = |token: &str| Hasher::new("token").part(token).finish();
    digest(given) == digest(&gateway.admin_token())
}

async fn require_token(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    if !has_token(&gateway, request.headers()) {
        return Failure::NotAdmin.into_response();
    }
    next.run(request).await
}

/// The figures that this caller may see. A wrong token is refused, so that a scraper does not lose its money
/// figures unnoticed.
fn snapshot_for(gateway: &Gateway, headers: &HeaderMap) -> Result<Snapshot, Failure> {
    let public_totals = gateway.base.config.admin.public_totals;
    if public_totals == Some(true) || has_token(gateway, headers) {
        Ok(Snapshot::of(gateway))
    } else if public_totals.is_none() && !headers.contains_key(AUTHORIZATION) {
        Ok(Snapshot { revenue: None, ..Snapshot::of(gateway) })
    } else {
        Err(Failure::NotAdmin)
    }
}

async fn data(State(gateway): State<Arc<Gateway>>, headers: HeaderMap) -> Result<Response, Failure> {
    Ok(secret_json(&snapshot_for(&gateway, &headers)?))
}

async fn metrics(State(gateway): State<Arc<Gateway>>, headers: HeaderMap) -> Result<Response, Failure> {
    let page = metrics::render(&snapshot_for(&gateway, &headers)?);
    let headers = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"), (CACHE_CONTROL, "no-store")];
    Ok((headers, page).into_response())
}
