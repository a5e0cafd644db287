//! The JSON that models are asked for.
//!
//! Models write fields in a schema's order, which is the alphabet's. So the main text is always `answer`,
//! and is what survives when a reply is cut short.

use serde_json::{Value, json};

use super::event::Kind;
use crate::providers::chat::Shape;

pub const CLAIMS_MAX: usize = 4;
pub const DISPUTES_MAX: usize = 3;
pub const SCORES: [&str; 4] =
    ["stance_alignment", "empirical_overlap", "framework_agreement", "confidence_convergence"];
pub const GRADES: [&str; 4] =
    ["factual_accuracy", "logical_consistency", "evidence_quality", "trajectory_score"];

fn text() -> Value {
    json!({"type": "string"})
}

fn flag() -> Value {
    json!({"type": "boolean"})
}

fn share() -> Value {
    json!({"type": "number", "minimum": 0, "maximum": 1})
}

fn points(most: u8) -> Value {
    json!({"type": "integer", "minimum": 0, "maximum": most})
}

fn list(items: Value, most: usize) -> Value {
    json!({"type": "array", "items": items, "maxItems": most})
}

fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    let (required, values): (Vec<_>, Vec<_>) = fields.into_iter().unzip();
    let properties: Value = required.iter().copied().zip(values).collect();
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
}

fn shape<'a>(name: &'static str, fields: impl IntoIterator<Item = (&'a str, Value)>) -> Shape {
    Shape { name, schema: object(fields) }
}

fn claimed(more: Vec<(&'static str, Value)>) -> [(&'static str, Value); 3] {
    let claim = object([("claim", text()), ("confidence", share())].into_iter().chain(more));
    [("answer", text()), ("confidence", share()), ("key_claims", list(claim, CLAIMS_MAX))]
}

pub fn classification() -> Shape {
    shape("classification", [("question_type", json!({"type": "string", "enum": Kind::ALL}))])
}

pub fn blind_answer() -> Shape {
    shape("answer", claimed(vec![]))
}

pub fn deliberation() -> Shape {
    let notes = ["still_disagree_on", "what_i_corrected", "what_i_learned"].map(|name| (name, text()));
    shape("deliberation", claimed(vec![("changed", flag()), ("reason", text())]).into_iter().chain(notes))
}

pub fn scores() -> Shape {
    shape("consensus", SCORES.map(|name| (name, points(25))))
}

pub fn analysis() -> Shape {
    shape(
        "analysis",
        [("consensus", list(text(), CLAIMS_MAX)), ("disagreements", list(text(), DISPUTES_MAX))],
    )
}

pub fn ruling() -> Shape {
    shape("ruling", [("answer", text()), ("resolved", flag())])
}

pub fn verdict_in_parts() -> Shape {
    let parts = ["answer", "blind_spots", "fault_lines", "strong_ground", "your_call"];
    shape("synthesis", parts.map(|name| (name, text())))
}

pub fn verdict_with_claims() -> Shape {
    shape("result", claimed(vec![]).into_iter().chain([("verdict", text())]))
}

pub fn grades(names: &[&str]) -> Shape {
    shape("accuracy", names.iter().map(|&name| (name, object(GRADES.map(|name| (name, points(100)))))))
}

/// An example for the prompt, with no value in it that a model could copy as its own.
pub fn sketch(schema: &Value) -> String {
    if let Some(fields) = schema["properties"].as_object() {
        let fields: Vec<_> =
            fields.iter().map(|(name, field)| format!("{name:?}: {}", sketch(field))).collect();
        return format!("{{{}}}", fields.join(", "));
    }
    match schema["type"].as_str() {
        _ if schema["enum"].is_array() => format!("<one of {}>", schema["enum"]),
        Some("array") => format!("[{}, <at most {}>]", sketch(&schema["items"]), schema["maxItems"]),
        Some("string") => "\"<text>\"".into(),
        Some("boolean") => "<true or false>".into(),
        _ => format!("<{} to {}>", schema["minimum"], schema["maximum"]),
    }
}
