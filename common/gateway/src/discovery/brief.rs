//! A schema cut down for a challenge's header, with an example that is sure to fit it.
//!
//! A facilitator may refuse a payment whose example does not fit, and an operator's schema can say anything. So
//! only the few keywords that are checked here are kept, which makes the schema looser and never wrong.

use serde_json::{Map, Value, json};

const DEPTH_MAX: usize = 4;
const TYPES: [&str; 7] = ["array", "boolean", "integer", "null", "number", "object", "string"];

/// The example, and the schema.
pub(super) fn in_brief(schema: &Value) -> (Value, Value) {
    let mut brief = cut_down(schema, DEPTH_MAX);
    if let Some(example) =
        schema["examples"].get(0).filter(|example| example.is_object() && fits(example, &brief))
    {
        return (example.clone(), brief);
    }
    let properties = brief.get_mut("properties").map(Value::take);
    let properties = properties.map(|properties| ("properties", properties));
    (json!({}), [("type", json!("object"))].into_iter().chain(properties).collect())
}

fn cut_down(schema: &Value, depth: usize) -> Value {
    let is_type = |name: &Value| TYPES.iter().any(|known| name == known);
    let is_set_of = |list: &Value, is_right: &dyn Fn(&Value) -> bool| {
        let is_new = |all: &[Value], index| !all[..index].contains(&all[index]);
        list.as_array().is_some_and(|all| {
            !all.is_empty() && (0..all.len()).all(|at| is_right(&all[at]) && is_new(all, at))
        })
    };
    let mut brief = Map::new();
    for (keyword, value) in schema.as_object().into_iter().flatten().filter(|_| depth > 0) {
        let kept = match keyword.as_str() {
            "type" if is_type(value) || is_set_of(value, &is_type) => value.clone(),
            "enum" if is_set_of(value, &|_| true) => value.clone(),
            "required" if is_set_of(value, &Value::is_string) => value.clone(),
            "minimum" | "maximum" if value.is_number() => value.clone(),
            "default" => value.clone(),
            "items" if schema.get("prefixItems").is_none() => cut_down(value, depth - 1),
            "properties" => {
                let members = value.as_object().into_iter().flatten();
                Value::Object(
                    members.map(|(name, inner)| (name.clone(), cut_down(inner, depth - 1))).collect(),
                )
            }
            _ => continue,
        };
        brief.insert(keyword.clone(), kept);
    }
    brief.into()
}

fn fits(example: &Value, schema: &Value) -> bool {
    let is_of_type = |name: &Value| match example {
        Value::Null => name == "null",
        Value::Bool(_) => name == "boolean",
        Value::Number(number) => name == "number" || (name == "integer" && !number.is_f64()),
        Value::String(_) => name == "string",
        Value::Array(_) => name == "array",
        Value::Object(_) => name == "object",
    };
    let bounds = |bound: &Value| example.as_f64().zip(bound.as_f64());
    schema.as_object().into_iter().flatten().all(|(keyword, value)| {
        let mut listed = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter();
        match keyword.as_str() {
            "type" => listed.any(is_of_type),
            "enum" => listed.any(|allowed| allowed == example),
            "required" => {
                !example.is_object()
                    || listed.filter_map(Value::as_str).all(|name| example.get(name).is_some())
            }
            "minimum" => bounds(value).is_none_or(|(number, least)| number >= least),
            "maximum" => bounds(value).is_none_or(|(number, most)| number <= most),
            "items" => example.as_array().into_iter().flatten().all(|item| fits(item, value)),
            "properties" => {
                example.as_object().into_iter().flatten().all(|(name, member)| fits(member, &value[name]))
            }
            _ => true,
        }
    })
}
