//! A router that also keeps the description of each route.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, get, on};
use http::HeaderMap;

use super::documents::Documents;
use super::openapi::Publisher;
use super::operation::Operation;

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

impl Api {
    /// Adds the two documents that describe it.
    pub(crate) fn publish(self, publisher: &Arc<Publisher>) -> Router {
        let documents = Documents::new(publisher.clone(), self.operations);
        let for_openapi = documents.clone();
        self.router
            .route("/openapi.json", get(move |headers: HeaderMap| for_openapi.openapi(headers)))
            .route("/.well-known/x402", get(move |headers: HeaderMap| documents.well_known(headers)))
    }
}
