//! The OpenAPI 3.1 document.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use http::StatusCode;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::session::SessionsConfig;
use tollmesh_core::targets::Catalog;
use tollmesh_settlement::PaymentService;

use super::operation::{Key, Operation, Success, schema_of};
use crate::public_url::PublicUrl;
use crate::respond::ErrorBody;

/// Plain HTTP to a gateway with TLS, the rate limit, our own fault, and overload.
const ANY_ROUTES_FAILURES: [u16; 4] = [400, 429, 500, 503];
const GUIDANCE: &str = "Call a paid route, and answer its 402 with an x402 payment. Callers of one request share one \
    run and one payment, so a repeat is free while its reply is kept. After a 503, repeat the call with the same \
    payment, and do not pay again. POST /balance buys a key that pays with no challenge, and \
    POST /balance/keys makes further keys with limits.";

/// What the documents say about the gateway, apart from its routes.
pub(crate) struct Publisher {
    pub name: &'static str,
    pub public_url: PublicUrl,
    pub payments: Arc<PaymentService>,
    pub catalog: Reloadable<Catalog>,
    pub sessions: SessionsConfig,
}

/// The members of the document's `paths`, each written as soon as it is described.
#[derive(Default, Serialize)]
pub(super) struct Paths(BTreeMap<String, BTreeMap<String, Box<RawValue>>>);

impl Paths {
    pub fn add(&mut self, publisher: &Publisher, operation: &Operation) {
        let described = to_raw_value(&describe(publisher, operation)).expect("a value can be written");
        self.0
            .entry(operation.path.clone())
            .or_default()
            .insert(operation.method.as_str().to_lowercase(), described);
    }
}

/// All of the document but its `paths`.
pub(super) fn outline(publisher: &Publisher, base: &str) -> Value {
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": publisher.name,
            "version": env!("CARGO_PKG_VERSION"),
            "description": "An HTTP proxy and WebSocket gateway that is paid per request with x402.",
            "x-guidance": GUIDANCE,
        },
        "servers": [{"url": base}],
        "components": {
            "schemas": {"Error": schema_of::<ErrorBody>()},
            "securitySchemes": {
                "balance": {"type": "http", "scheme": "bearer", "description": "A tm_ key from POST /balance or POST /balance/keys."},
            },
        },
    })
}

fn describe(publisher: &Publisher, operation: &Operation) -> Value {
    let words = operation.path.split(['/', '{', '}']).filter(|word| !word.is_empty());
    let mut described = json!({
        "operationId": words.fold(operation.method.as_str().to_lowercase(), |id, word| format!("{id}_{word}")),
        "summary": operation.summary,
        "parameters": parameters(operation),
        "responses": responses(operation),
        // Directories take a route that lists a key for one that needs it.
        "security": if operation.key == Key::Required { json!([{"balance": []}]) } else { json!([]) },
    });
    if operation.key == Key::Pays {
        described["description"] = "Paid with x402, or with a balance's key as a Bearer token.".into();
    }
    if let Some(schema) = &operation.body {
        let media_type = operation.media_type.as_deref().unwrap_or("application/json");
        described["requestBody"] = json!({"required": true, "content": {media_type: {"schema": schema}}});
    }
    if let Some(cost) = &operation.cost {
        let [least, most] = cost(&publisher.sessions).map(|price| publisher.payments.charges(price));
        let price = match (least.into_iter().min(), most.into_iter().max()) {
            (Some(min), Some(max)) if min == max => {
                json!({"mode": "fixed", "currency": "USD", "amount": min.to_string()})
            }
            (Some(min), Some(max)) => {
                json!({"mode": "dynamic", "currency": "USD", "min": min.to_string(), "max": max.to_string()})
            }
            _ => json!({"mode": "dynamic", "currency": "USD"}),
        };
        described["x-payment-info"] = json!({"price": price, "protocols": [{"x402": {}}]});
    }
    described
}

fn parameters(operation: &Operation) -> Vec<Value> {
    let in_path = BTreeSet::from_iter(operation.path_parameters()).into_iter().map(|name| {
        json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "minLength": 1}})
    });
    let query = operation.query.as_ref().unwrap_or(&Value::Null);
    let in_query = query["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
        let required = query["required"].as_array().is_some_and(|all| all.iter().any(|one| one == name));
        let mut parameter = json!({"name": name, "in": "query", "required": required, "schema": schema});
        if let Some(example) = query["examples"][0].get(name) {
            parameter["example"] = example.clone();
        }
        parameter
    });
    let in_headers = operation.headers.iter().map(|(name, meaning)| {
        json!({"name": name, "in": "header", "description": meaning, "schema": {"type": "string"}})
    });
    in_path.chain(in_query).chain(in_headers).collect()
}

fn responses(operation: &Operation) -> Value {
    let error = json!({"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}});
    let mut responses = match &operation.success {
        Success::Json(schema) => {
            json!({"200": {"description": "OK", "content": {"application/json": {"schema": schema}}}})
        }
        Success::Upgrade => json!({"101": {"description": "The WebSocket is open"}}),
        Success::Upstreams(_) => json!({
            "200": {"description": "The target's own answer, as it comes"},
            "default": {"description": "The target's own answer, or an error of the gateway's"},
        }),
    };
    if let Success::Upstreams(Some(schema)) = &operation.success {
        responses["200"]["content"] = json!({"application/json": {"schema": schema.value()}});
    }
    if !matches!(operation.success, Success::Upstreams(_)) {
        for status in operation.failures.iter().chain(&ANY_ROUTES_FAILURES) {
            let name = StatusCode::from_u16(*status).ok().and_then(|status| status.canonical_reason());
            responses[status.to_string()] = json!({"description": name, "content": error});
        }
    }
    if operation.cost.is_some() {
        let challenge = json!({"description": "The x402 v2 challenge, in base64", "required": true, "schema": {"type": "string"}});
        responses["402"] = json!({
            "description": "Payment Required. The body is also an x402 v1 challenge",
            "headers": {"PAYMENT-REQUIRED": challenge},
            "content": error,
        });
    }
    responses
}
