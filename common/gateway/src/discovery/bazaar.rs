//! x402's `bazaar` extension: an example of a call, and a schema that the example fits.

use http::Method;
use serde_json::value::to_raw_value;
use serde_json::{Value, json};
use tollmesh_core::money::Price;
use tollmesh_settlement::{Assets, Charge, Schemes};

use super::brief::in_brief;
use super::operation::Operation;

impl Operation {
    /// What this route asks for, at the URL `resource`.
    pub fn charge<'a>(&'a self, price: Price, resource: &'a str) -> Charge<'a> {
        let write = || to_raw_value(&json!({"bazaar": self.bazaar_entry()})).expect("a value can be written");
        let extensions = Some(&**self.extensions.get_or_init(write));
        Charge {
            price,
            resource,
            description: &self.summary,
            extensions,
            assets: Assets::All,
            schemes: Schemes::ExactOrChannel,
        }
    }

    pub(super) fn bazaar_entry(&self) -> Value {
        let mut input = json!({"type": "http", "method": self.method.as_str()});
        let mut fields = json!({"type": {"const": "http"}, "method": {"enum": [self.method.as_str()]}});
        if let Some(query) = &self.query {
            (input["queryParams"], fields["queryParams"]) = in_brief(query);
        }
        if takes_body(&self.method) {
            let body_type = match self.media_type.as_deref() {
                Some(kind) if kind.contains("form") => "form-data",
                Some(kind) if !kind.contains("json") => "text",
                _ => "json",
            };
            (input["bodyType"], fields["bodyType"]) = (json!(body_type), json!({"const": body_type}));
            (input["body"], fields["body"]) =
                in_brief(self.body.as_ref().unwrap_or(&json!({"type": "object"})));
        }
        let input_schema = json!({"type": "object", "properties": fields, "required": ["type", "method"]});
        let mut bazaar = json!({
            "info": {"input": input},
            "schema": {
                "$schema": "https://json-schema.org/draft/2020-12/schema",
                "type": "object",
                "properties": {"input": input_schema},
                "required": ["input"],
            },
        });
        // So that a directory lists the route once, and not each path that was paid for.
        if self.path_parameters().next().is_some() {
            bazaar["routeTemplate"] = self.path.replace('{', ":").replace('}', "").into();
        }
        bazaar
    }
}

pub(super) fn takes_body(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}
