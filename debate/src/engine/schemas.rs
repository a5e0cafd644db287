//! The JSON Schemas of the answers that models are asked for.
//!
//! Models write fields in the schema's order, which is alphabetical. The main text is always called `answer`
//! so that it comes first, and survives when a reply is cut short.

use serde_json::{Value, json};

use super::event::QuestionType;
use crate::providers::message::OutputSchema;

pub const CLAIMS_MAX: usize = 4;
pub const DISPUTES_MAX: usize = 3;
pub const SCORES: [&str; 4] =
    ["stance_alignment", "empirical_overlap", "framework_agreement", "confidence_convergence"];
pub const GRADES: [&str; 4] =
    ["factual_accuracy", "logical_consistency", "evidence_quality", "trajectory_score"];

fn text() -> Value {
    json!({"type": "string"})
}

fn boolean() -> Value {
    json!({"type": "boolean"})
}

fn fraction() -> Value {
    json!({"type": "number", "minimum": 0, "maximum": 1})
}

fn score(max: u8) -> Value {
    json!({"type": "integer", "minimum": 0, "maximum": max})
}

fn list(items: Value, max: usize) -> Value {
    json!({"type": "array", "items": items, "maxItems": max})
}

fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    let (required, values): (Vec<_>, Vec<_>) = fields.into_iter().unzip();
    let properties: Value = required.iter().copied().zip(values).collect();
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
}

fn named_schema<'a>(name: &'static str, fields: impl IntoIterator<Item = (&'a str, Value)>) -> OutputSchema {
    OutputSchema { name, schema: object(fields) }
}

/// The fields of an answer with key claims. `more` are extra fields for each claim.
fn answer_fields(more: Vec<(&'static str, Value)>) -> [(&'static str, Value); 3] {
    let claim = object([("claim", text()), ("confidence", fraction())].into_iter().chain(more));
    [("answer", text()), ("confidence", fraction()), ("key_claims", list(claim, CLAIMS_MAX))]
}

pub fn classification() -> OutputSchema {
    named_schema("classification", [("question_type", json!({"type": "string", "enum": QuestionType::ALL}))])
}

pub fn blind_answer() -> OutputSchema {
    named_schema("answer", answer_fields(vec![]))
}

pub fn deliberation() -> OutputSchema {
    let notes = ["still_disagree_on", "what_i_corrected", "what_i_learned"].map(|name| (name, text()));
    named_schema(
        "deliberation",
        answer_fields(vec![("changed", boolean()), ("reason", text())]).into_iter().chain(notes),
    )
}

pub fn scores() -> OutputSchema {
    named_schema("consensus", SCORES.map(|name| (name, score(25))))
}

pub fn analysis() -> OutputSchema {
    named_schema(
        "analysis",
        [("consensus", list(text(), CLAIMS_MAX)), ("disagreements", list(text(), DISPUTES_MAX))],
    )
}

pub fn ruling() -> OutputSchema {
    named_schema("ruling", [("answer", text()), ("resolved", boolean())])
}

pub fn verdict_in_parts() -> OutputSchema {
    let parts = ["answer", "blind_spots", "fault_lines", "strong_ground", "your_call"];
    named_schema("synthesis", parts.map(|name| (name, text())))
}

pub fn verdict_with_claims() -> OutputSchema {
    named_schema("result", answer_fields(vec![]).into_iter().chain([("verdict", text())]))
}

pub fn grades(names: &[&str]) -> OutputSchema {
    named_schema("accuracy", names.iter().map(|&name| (name, object(GRADES.map(|name| (name, score(100)))))))
}

/// Describes a schema for the prompt. It uses placeholders and no real values, because a model would copy
/// those into its answer.
pub fn example_of(schema: &Value) -> String {
    if let Some(fields) = schema["properties"].as_object() {
        let fields: Vec<_> =
            fields.iter().map(|(name, field)| format!("{name:?}: {}", example_of(field))).collect();
        return format!("{{{}}}", fields.join(", "));
    }
    match schema["type"].as_str() {
        _ if schema["enum"].is_array() => format!("<one of {}>", schema["enum"]),
        Some("array") => format!("[{}, <at most {}>]", example_of(&schema["items"]), schema["maxItems"]),
        Some("string") => "\"<text>\"".into(),
        Some("boolean") => "<true or false>".into(),
        _ => format!("<{} to {}>", schema["minimum"], schema["maximum"]),
    }
}
