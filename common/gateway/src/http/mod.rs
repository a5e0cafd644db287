//! The HTTP surface: connections, routes, and payments as headers.

mod balance;
mod body;
mod described;
mod front;
mod info;
mod multiplexed;
mod page_guard;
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

pub use self::body::Gathered;
pub use self::paying::Sale;
pub use self::peer::Peer;
pub(crate) use self::respond::ErrorBody;
pub use self::respond::{Dollars, dollars, json, secret_json};
pub(crate) use self::server::serve;
pub(crate) use self::wire::Wire;
use crate::discovery::Api;
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::session;

/// All but `POST /proxy` and `/t/…`, which are answered ahead of the router.
pub(crate) fn router(gateway: &Arc<Gateway>, more: Api) -> Router {
    let routes = Api::from(Router::new())
        .serve(&described::PROXY, async || Failure::Internal)
        .serve(&info::IDENTITY, info::identity)
        .serve(&info::HEALTH, info::health)
        .serve(&info::STATS, info::stats)
        .serve(&info::CONFIG, info::config)
        .serve(&info::CREDIT, info::credit)
        .serve(&balance::BUY, balance::buy)
        .serve(&balance::SHOW, balance::show)
        .serve(&balance::CLOSE, balance::close)
        .serve(&session::BUY, session::buy)
        .serve(&session::CONNECT, session::connect)
        .with_state(gateway.clone())
        .merge(gateway.base.till.cashier.facilitator_routes().unwrap_or_default())
        .merge(more)
        .publish(gateway)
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
