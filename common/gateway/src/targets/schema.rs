//! Copying a JSON Schema out of its document, so that it can be published in ours.

use serde_json::{Map, Value, json};

use super::document::Document;

/// Large APIs' schemas refer to nearly all of their others. Past either limit, a schema allows anything.
const REFERENCE_DEPTH_MAX: usize = 4;
const SCHEMAS_MAX: usize = 400;

pub(super) struct Inliner<'a> {
    document: &'a Document,
    schemas_left: usize,
}

impl<'a> Inliner<'a> {
    /// `schema`, with each `$ref` replaced by what it names in `document`.
    pub fn copy(document: &'a Document, schema: &'a Value) -> Value {
        // A wide schema is tried again less deep, so that its last properties are described as well as its first.
        let attempt = |depth| {
            let mut inliner = Self { document, schemas_left: SCHEMAS_MAX };
            Some(inliner.schema(schema, depth)).filter(|_| inliner.schemas_left > 0 || depth == 1)
        };
        (1..=REFERENCE_DEPTH_MAX).rev().find_map(attempt).unwrap_or_default()
    }

    /// The same, for a schema whose `$ref`s are to its own `$defs`.
    pub fn standalone(schema: &Value) -> Value {
        let document = Document::of(schema.clone());
        Inliner::copy(&document, document.root())
    }

    fn schema(&mut self, schema: &'a Value, depth: usize) -> Value {
        let Some(members) = schema.as_object() else {
            return schema.as_bool().map_or(json!({}), Value::from);
        };
        let mut copy = Map::new();
        if self.schemas_left == 0 {
            return copy.into();
        }
        self.schemas_left -= 1;
        if schema["$ref"].is_string()
            && depth > 0
            && let Ok(named) = self.document.resolve(schema)
            && let Value::Object(named) = self.schema(named, depth - 1)
        {
            copy = named;
        }
        for (keyword, value) in members {
            copy.extend(self.keyword(keyword, value, depth).map(|value| (keyword.clone(), value)));
        }
        // OpenAPI 3.0 has its own words for these two.
        if schema["nullable"] == true && schema["type"].is_string() {
            copy.insert("type".into(), json!([schema["type"], "null"]));
        }
        if let Some(example) = members.get("example") {
            copy.entry("examples").or_insert_with(|| json!([example]));
        }
        copy.into()
    }

    /// `None` for a keyword that would mean nothing, or something else, in another document.
    fn keyword(&mut self, keyword: &str, value: &'a Value, depth: usize) -> Option<Value> {
        match keyword {
            "properties" | "patternProperties" | "dependentSchemas" => {
                let members = value.as_object()?.iter();
                Some(members.map(|(name, inner)| (name.clone(), self.schema(inner, depth))).collect())
            }
            "allOf" | "anyOf" | "oneOf" | "prefixItems" => {
                Some(value.as_array()?.iter().map(|inner| self.schema(inner, depth)).collect())
            }
            "items"
            | "additionalProperties"
            | "unevaluatedProperties"
            | "unevaluatedItems"
            | "propertyNames"
            | "contains"
            | "not"
            | "if"
            | "then"
            | "else" => Some(self.schema(value, depth)),
            "exclusiveMinimum" | "exclusiveMaximum" => value.is_number().then(|| value.clone()),
            "definitions" | "discriminator" | "nullable" | "example" => None,
            _ if keyword.starts_with('$') || keyword.starts_with("x-") => None,
            _ => Some(value.clone()),
        }
    }
}
