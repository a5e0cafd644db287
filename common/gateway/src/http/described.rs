//! `POST /proxy` as it is described. Its body and its reply are handled as text, so they have no types.

use http::Method;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::json;
use tollmesh_core::money::Price;
use tollmesh_core::reply::{POINTER_BYTES_MAX, POINTERS_MAX};

use crate::discovery::{LazyOperation, Operation};

pub(crate) static PROXY: LazyOperation = LazyOperation::new(|| {
    let body = json!({
        "type": "object",
        "properties": {
            "target_url": {"type": "string", "description": "An http or https URL with a public address"},
            "method": {"type": "string", "default": "GET"},
            "headers": {"type": "object", "description": "Headers for the upstream"},
            "body": {"description": "A string is sent as it is, and anything else as JSON"},
            "body_encoding": {"enum": ["base64"], "description": "If body is a string of encoded bytes"},
            "select": {
                "type": "array",
                "items": {"type": "string", "pattern": "^(/.*)?$", "maxLength": POINTER_BYTES_MAX},
                "maxItems": POINTERS_MAX,
                "description": "JSON Pointers. Only these parts of data are returned, each in its place",
            },
        },
        "required": ["target_url"],
        "examples": [{"target_url": "https://example.com"}],
    });
    Operation::new::<Envelope>(Method::POST, "/proxy", "One HTTP request, executed once for all who send it")
        .costing(|_| [Price::Request; 2])
        .body(body)
        .headers(&[
            (
                "x-cache-ttl",
                "Seconds, 0 to 86,400: the oldest reply accepted, and how long a new one is kept",
            ),
            ("x-verbose", "true adds headers and meta to the reply"),
            ("x-api-key", "Any string. It keeps your replies apart from other callers'"),
            ("Idempotency-Key", "Stands for the body and the headers, so that a write runs once in 24 hours"),
            ("x-tollmesh-max-usd", "The most that this call may take from a balance, in dollars"),
            ("x-node-region", "Regions to prefer, as a comma list"),
            ("x-node-domain", "The only nodes that may serve it, as a comma list"),
            ("x-node-exclude", "Nodes that may not serve it, as a comma list"),
            ("x-node-trust", "trusted, sealed or any"),
        ])
        .failing(&[403, 404, 409, 422, 502, 504])
});

struct Envelope;

impl JsonSchema for Envelope {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Envelope".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "object",
            "properties": {
                "status": {"type": "integer", "description": "The upstream's"},
                "statusText": {"type": "string"},
                "data": {"description": "The upstream's JSON, its text, or its bytes in base64; null if empty"},
                "encoding": {"enum": ["base64"]},
                "headers": {"type": "object", "description": "The upstream's, with x-verbose"},
                "meta": {
                    "type": "object",
                    "description": "With x-verbose",
                    "properties": {
                        "cached": {"type": "boolean"},
                        "dedupe_key": {"type": "string"},
                        "processing_ms": {"type": "integer"},
                        "timestamp": {"type": "string"},
                        "served_by": {"type": "string"},
                    },
                    "required": ["cached", "dedupe_key", "processing_ms", "timestamp", "served_by"],
                },
            },
            "required": ["status", "statusText", "data"],
        })
    }
}
