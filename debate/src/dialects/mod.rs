//! OpenAI's chat API and four third-party debate APIs, all served by one engine.
//!
//! A dialect turns a request into a plan, and has an [`render::EventRenderer`] that turns the engine's events
//! into its own. `runner` runs the debate in between. No dialect calls a model itself.

mod chat;
mod consensable;
mod council;
mod debatetalk;
mod dissensus;
mod render;
mod runner;
mod sse;

use std::sync::Arc;

use axum::Router;

use crate::accounts::Accounts;
use crate::engine::Engine;
use crate::middleware::Middleware;
use crate::store::Store;

/// Returns the routes of every dialect, and restarts the debates that are to survive a restart.
pub fn start(middleware: &Middleware, engine: &Arc<Engine>, accounts: &Accounts, store: &Store) -> Router {
    let admission = &accounts.admission;
    consensable::routes(middleware, engine.clone(), admission.clone(), store.clone())
        .merge(chat::routes(middleware, engine.clone(), admission.clone()))
        .merge(dissensus::routes(
            middleware,
            engine.clone(),
            admission.clone(),
            accounts.call_billing.clone(),
        ))
        .merge(council::start(
            middleware,
            engine.clone(),
            admission.clone(),
            accounts.expiring_values.clone(),
            store.clone(),
        ))
        .merge(debatetalk::routes(
            middleware,
            engine.clone(),
            admission.clone(),
            accounts.call_billing.clone(),
        ))
}
