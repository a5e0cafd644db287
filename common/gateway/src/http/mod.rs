//! The HTTP surface: connections, routes, and payments as headers.

mod balance;
mod body;
mod front;
mod info;
mod multiplexed;
mod paying;
mod peer;
mod proxy;
mod raw;
mod respond;
mod server;
mod watchdog;
mod wire;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;

pub use self::body::Gathered;
pub use self::paying::Sale;
pub use self::peer::Peer;
pub use self::respond::{dollars, json, secret_json};
pub(crate) use self::server::serve;
pub(crate) use self::wire::Wire;
use crate::failure::Failure;
use crate::gateway::Gateway;

/// All but `POST /proxy` and `/t/…`, which are answered ahead of the router.
fn router(gateway: &Arc<Gateway>, more: Router) -> Router {
    let routes = Router::new()
        .route("/", get(info::identity))
        .route("/health", get(info::health))
        .route("/stats", get(info::stats))
        .route("/config", get(info::config))
        .route("/credit", get(info::credit))
        .route("/balance", get(balance::show).post(balance::buy).delete(balance::close))
        .route("/ws", get(crate::session::buy))
        .route("/ws-connect", get(crate::session::connect))
        .route("/proxy", axum::routing::post(async || Failure::Internal))
        .with_state(gateway.clone())
        .merge(gateway.base.till.cashier.facilitator_routes().unwrap_or_default())
        .merge(more)
        .method_not_allowed_fallback(async || Failure::MethodNotAllowed)
        .fallback(async || Failure::NotFound("there is no such route"));
    crate::journal::refreshing(routes, &gateway.base.journal)
}

/// A query parameter, whatever its name's letter case, trimmed. Two that differ are refused.
pub fn parameter(query: Option<&str>, name: &str) -> Result<Option<String>, Failure> {
    let pairs = url::form_urlencoded::parse(query.unwrap_or_default().as_bytes());
    let mut values = pairs
        .filter(|(found, _)| found.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim().to_owned());
    let first = values.next();
    if values.any(|other| Some(&other) != first.as_ref()) {
        return Err(Failure::Invalid(format!("{name} is given twice")));
    }
    Ok(first)
}
