//! The routes with which a caller manages its own account: keys, credit, webhooks, history, profile and
//! models.
//!
//! Each handler starts with `ApiRequest::account`, and reads or changes only that account. The one exception
//! is the route on which a gateway confirms a checkout.

mod common;
mod credits;
mod history;
mod keys;
mod model_config;
mod profile;
mod webhooks;

use std::sync::Arc;

use axum::Router;

use crate::accounts::Accounts;
use crate::accounts::config::AccountsConfig;
use crate::accounts::rate_limit::RateBucket;
use crate::clock::Clock;
use crate::engine::Engine;
use crate::middleware::{Access, Middleware};
use crate::record::Dialect;
use crate::store::Store;

pub fn routes(
    middleware: &Middleware,
    engine: &Arc<Engine>,
    accounts: &Accounts,
    config: &AccountsConfig,
    store: &Store,
    clock: &Clock,
) -> Router {
    let [consensable, debatetalk] = &[Dialect::Consensable, Dialect::DebateTalk].map(|dialect| {
        middleware.endpoint(dialect, Access::Authenticated).rate_limited(RateBucket::Management)
    });
    credits::routes(debatetalk, store.clone(), accounts.ledger.clone(), accounts.auto_refill.clone())
        .merge(history::routes(debatetalk, store.clone(), clock.clone()))
        .merge(keys::routes(consensable, debatetalk, store.clone(), clock.clone(), accounts.keys.clone()))
        .merge(model_config::routes(debatetalk, engine.clone(), accounts.directory.clone()))
        .merge(profile::routes(debatetalk, store.clone(), accounts.directory.clone(), config))
        .merge(webhooks::routes(consensable, store.clone(), accounts.webhooks.clone()))
}
