//! x402's `bazaar` extension: an example of a call, and a schema that the example fits.

use http::Method;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use tollmesh_core::money::Price;
use tollmesh_settlement::{Assets, Charge};

use super::operation::Operation;

impl Operation {
    /// What this route asks for, at the URL `resource`.
    pub fn charge<'a>(&'a self, price: Price, resource: &'a str) -> Charge<'a> {
        let extensions = Some(&**self.extensions.get_or_init(|| self.write_extensions()));
        Charge { price, resource, description: &self.summary, extensions, assets: Assets::All }
    }

    pub(super) fn write_extensions(&self) -> Box<RawValue> {
        let mut input = json!({"type": "http", "method": self.method.as_str()});
        let mut fields = json!({"type": {"const": "http"}, "method": {"enum": [self.method.as_str()]}});
        if let Some(query) = &self.query {
            (input["queryParams"], fields["queryParams"]) = in_brief(query);
        }
        if takes_body(&self.method) {
            (input["bodyType"], fields["bodyType"]) = (json!("json"), json!({"const": "json"}));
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
        to_raw_value(&json!({"bazaar": bazaar})).expect("a value can be written")
    }
}

pub(super) fn takes_body(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}

/// A schema's example, and the schema without its prose, since both travel in a header.
fn in_brief(schema: &Value) -> (Value, Value) {
    let mut schema = schema.as_object().cloned().unwrap_or_default();
    let example = schema.remove("examples").and_then(|examples| examples.get(0).cloned());
    if example.is_none() {
        schema.remove("required");
    }
    let properties = schema.get_mut("properties").and_then(Value::as_object_mut);
    for property in properties.into_iter().flat_map(|all| all.values_mut()).filter_map(Value::as_object_mut) {
        property.remove("description");
    }
    (example.unwrap_or_else(|| json!({})), schema.into())
}
