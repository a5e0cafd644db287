//! `/dashboard` and `/metrics`. They show totals; what names a payer, or changes anything, needs the admin token.

mod metrics;
mod snapshot;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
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

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminConfig {
    /// Without one, it derives from the journal's key.
    pub token: Option<String>,
    /// Whether the dashboard's totals and the metrics need no token.
    pub public_totals: bool,
}

impl Default for AdminConfig {
    fn default() -> Self {
        Self { token: None, public_totals: true }
    }
}

impl Gateway {
    pub fn admin_token(&self) -> String {
        let derived = || Hasher::new("admin token").part(self.base.journal.server_key()).finish().to_string();
        self.base.config.admin.token.as_deref().map_or_else(derived, |token| token.trim().to_owned())
    }
}

/// `actions` are the admin routes that the page may call.
pub(crate) fn routes(gateway: &Arc<Gateway>, actions: Router) -> Router {
    let guard = || middleware::from_fn_with_state(gateway.clone(), require_token);
    let file = |kind: &'static str, text: &'static str| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-cache"),
        ];
        get((headers, text))
    };
    let mut totals = Router::new()
        .route("/dashboard/data", get(data))
        .route("/metrics", get(metrics))
        .with_state(gateway.clone());
    if !gateway.base.config.admin.public_totals {
        totals = totals.route_layer(guard());
    }
    totals
        .route("/dashboard", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/dashboard/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/dashboard/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/dashboard/chart.js", file("text/javascript; charset=utf-8", include_str!("chart.js")))
        .nest("/dashboard/admin", actions.route_layer(guard()))
}

async fn require_token(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    let header =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.trim().split_once(' '));
    let given = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim());
    // Digests are compared, so that the time taken says nothing of the token.
    let digest = |token: &str| Hasher::new("token").part(token).finish();
    if digest(given) != digest(&gateway.admin_token()) {
        return Failure::NotAdmin.into_response();
    }
    next.run(request).await
}

async fn data(State(gateway): State<Arc<Gateway>>) -> Response {
    secret_json(&Snapshot::of(&gateway))
}

async fn metrics(State(gateway): State<Arc<Gateway>>) -> Response {
    let headers = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"), (CACHE_CONTROL, "no-store")];
    (headers, metrics::render(&Snapshot::of(&gateway))).into_response()
}
