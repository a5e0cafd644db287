//! A router that also keeps the description of each route.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, get, on};
use http::HeaderMap;
use serde_json::{Value, json};

use super::openapi::{self, Publisher};
use super::operation::{Key, Operation};
use super::targets;
use crate::respond::json;

/// Routes, with the descriptions of those that are for the public.
pub struct Api<S = ()> {
    router: Router<S>,
    operations: Vec<&'static Operation>,
}

impl<S> From<Router<S>> for Api<S> {
    fn from(router: Router<S>) -> Self {
        Self { router, operations: Vec::new() }
    }
}

impl<S: Clone + Send + Sync + 'static> Api<S> {
    #[must_use]
    pub fn serve<T: 'static>(mut self, operation: &'static Operation, handler: impl Handler<T, S>) -> Self {
        let method = MethodFilter::try_from(operation.method.clone()).expect("our routes have usual methods");
        self.operations.push(operation);
        Self { router: self.router.route(&operation.path, on(method, handler)), ..self }
    }

    #[must_use]
    pub fn merge(mut self, other: impl Into<Self>) -> Self {
        let other = other.into();
        self.operations.extend(other.operations);
        Self { router: self.router.merge(other.router), ..self }
    }

    pub fn with_state(self, state: S) -> Api {
        Api { router: self.router.with_state(state), operations: self.operations }
    }
}

type Write = fn(&Publisher, &str, &[&Operation]) -> Value;

impl Api {
    /// Adds the two documents that describe it.
    pub(crate) fn publish(self, publisher: &Arc<Publisher>) -> Router {
        let document = |write: Write| {
            let (publisher, own) = (publisher.clone(), self.operations.clone());
            get(async move |headers: HeaderMap| {
                let sold = publisher.catalog.with(targets::operations);
                let all: Vec<&Operation> = own.into_iter().chain(&sold).collect();
                json(&write(&publisher, &publisher.public_url.for_request(&headers), &all))
            })
        };
        let (openapi, well_known) = (document(openapi::document), document(paid_urls));
        self.router.route("/openapi.json", openapi).route("/.well-known/x402", well_known)
    }
}

/// A directory calls each of these, and expects a challenge.
fn paid_urls(_: &Publisher, base: &str, operations: &[&Operation]) -> Value {
    let paid =
        operations.iter().filter(|operation| operation.cost.is_some() && operation.key != Key::Required);
    let mut urls: Vec<String> =
        paid.filter_map(|operation| Some(format!("{base}{}", operation.probe()?))).collect();
    urls.sort();
    urls.dedup();
    json!({"version": 1, "resources": urls})
}
