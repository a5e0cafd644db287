//! Tools' schemas, and their arguments in the forms that hosts send.
//!
//! A host hands a schema to its model's API, and the strictest of those takes one `type` for each property, `items` for
//! each array, and no keyword beyond a few. Models then send `null` or `""` for what they mean to leave out, numbers in
//! quotes, and lists and objects as JSON in a string. All of those are read.

use rmcp::model::JsonObject;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    /// Text that is never trimmed or parsed. Any other JSON stands for its own text.
    Body,
    Count,
    Flag,
    List,
    /// A list of `Name: value`, or an object.
    Headers,
}

pub struct Parameter {
    pub name: &'static str,
    pub kind: Kind,
    pub description: &'static str,
}

pub const fn parameter(name: &'static str, kind: Kind, description: &'static str) -> Parameter {
    Parameter { name, kind, description }
}

/// Only the first parameter is required.
pub fn schema(parameters: &[Parameter]) -> JsonObject {
    let property = |&Parameter { name, kind, description }: &Parameter| {
        let mut property = match kind {
            Kind::Text | Kind::Body => json!({"type": "string"}),
            Kind::Count => json!({"type": "integer"}),
            Kind::Flag => json!({"type": "boolean"}),
            Kind::List | Kind::Headers => json!({"type": "array", "items": {"type": "string"}}),
        };
        property["description"] = description.into();
        (name.to_owned(), property)
    };
    let properties = JsonObject::from_iter(parameters.iter().map(property));
    let mut schema =
        JsonObject::from_iter([("type".into(), "object".into()), ("properties".into(), properties.into())]);
    schema.extend(parameters.first().map(|first| ("required".into(), json!([first.name]))));
    schema
}

pub fn wrong(why: impl ToString) -> String {
    format!("An argument is wrong, and nothing was paid: {:.400}", why.to_string())
}

pub fn read<T: DeserializeOwned>(
    parameters: &[Parameter],
    arguments: Option<JsonObject>,
) -> Result<T, String> {
    let tidied = arguments.unwrap_or_default().into_iter().filter_map(|(name, value)| {
        match parameters.iter().position(|parameter| parameter.name == name) {
            Some(1..) | None if value.is_null() => None,
            Some(at @ 1..) => Some((name, tidy(parameters[at].kind, value)?)),
            _ => Some((name, value)),
        }
    });
    serde_path_to_error::deserialize(Value::Object(tidied.collect())).map_err(wrong)
}

/// `None` if it stands for nothing. What cannot be read is left as it is, for the parser to name.
fn tidy(kind: Kind, value: Value) -> Option<Value> {
    let value = match (kind, value) {
        (Kind::Body, value) => return Some(value).filter(|value| value != ""),
        (_, Value::String(text)) if text.trim().is_empty() => return None,
        (Kind::Text, value) => value,
        (Kind::Flag, Value::String(text)) => text.to_lowercase().parse().unwrap_or(text.into()),
        (_, Value::String(text)) => text.parse().unwrap_or(text.into()),
        (_, value) => value,
    };
    Some(match (kind, value) {
        (_, Value::Null) => return None,
        (Kind::Count, Value::Number(number)) => {
            number.to_string().trim_end_matches(".0").parse().unwrap_or(number.into())
        }
        (Kind::List, Value::String(text)) => text.split(',').map(str::trim).collect(),
        (Kind::Headers, Value::String(text)) => text.lines().filter(|line| !line.trim().is_empty()).collect(),
        (Kind::Headers, Value::Object(headers)) => {
            let given = headers.iter().filter(|(_, value)| !value.is_null());
            given.map(|(name, value)| header_line(name, value)).collect()
        }
        (Kind::Headers, Value::Array(headers)) => {
            let line = |header: Value| match (header["name"].as_str(), header.get("value")) {
                (Some(name), Some(value)) => header_line(name, value),
                _ => header,
            };
            headers.into_iter().map(line).collect()
        }
        (_, value) => value,
    })
}

fn header_line(name: &str, value: &Value) -> Value {
    match value {
        // The line could not be split where it was joined.
        _ if name.contains(':') => Value::Null,
        Value::String(text) => format!("{name}: {text}").into(),
        Value::Number(_) | Value::Bool(_) => format!("{name}: {value}").into(),
        _ => value.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_that_a_host_sends_means_the_same() {
        for (kind, expected, forms) in [
            (Kind::Count, json!(50), json!([50, 50.0, "50", " 50.0 "])),
            (Kind::Flag, json!(true), json!([true, "true", "True"])),
            (Kind::List, json!(["/a", "/b"]), json!([["/a", "/b"], r#"["/a","/b"]"#, "/a, /b"])),
            (
                Kind::Headers,
                json!(["a: 1"]),
                json!([["a: 1"], "a: 1\r\n", {"a": "1"}, {"a": 1, "b": null}, r#"{"a":"1"}"#, [{"name": "a", "value": "1"}]]),
            ),
        ] {
            for form in forms.as_array().unwrap() {
                assert_eq!(tidy(kind, form.clone()).as_ref(), Some(&expected), "{form}");
            }
            assert_eq!((tidy(kind, "".into()), tidy(kind, "null".into())), (None, None));
        }
        assert_eq!(tidy(Kind::Body, " null".into()), Some(" null".into()));
    }
}
