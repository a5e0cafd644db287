//! Reads a chat completions request.
//!
//! Fields that only tune a single model, such as `temperature`, are ignored, since clients send them as a matter of
//! course. A request for something that a debate cannot give is refused.

use serde_json::Value;

use crate::error::{ApiError, Resource};
use crate::fields::Fields;

pub const MODEL: &str = "debate";
/// The limit for all messages together. It is that of a question in the other dialects.
const CONVERSATION_CHARS_MAX: usize = 100_000;

pub struct ChatRequest {
    /// The user's messages since the assistant's last one.
    pub question: String,
    /// The system and developer messages.
    pub instructions: String,
    /// The earlier questions, each with its answer.
    pub context: Vec<(String, String)>,
    pub is_streamed: bool,
    /// Whether a stream ends with a chunk that has the usage.
    pub includes_usage: bool,
}

impl ChatRequest {
    pub fn read(fields: &Fields) -> Result<Self, ApiError> {
        if !fields.required("model")?.string()?.eq_ignore_ascii_case(MODEL) {
            return Err(ApiError::NotFound(Resource::Model));
        }
        refuse_unsupported(fields)?;
        let options = fields.optional("stream_options", |options| options.object())?.unwrap_or_default();
        let mut request = Self {
            question: String::new(),
            instructions: String::new(),
            context: Vec::new(),
            is_streamed: fields.optional("stream", |flag| flag.boolean())?.unwrap_or(false),
            includes_usage: options.optional("include_usage", |flag| flag.boolean())?.unwrap_or(false),
        };
        request.read_messages(fields)?;
        Ok(request)
    }

    fn read_messages(&mut self, fields: &Fields) -> Result<(), ApiError> {
        let field = fields.required("messages")?;
        let messages = field.json().as_array().ok_or_else(|| field.invalid("must be a list of messages"))?;
        let mut chars = 0;
        for (index, message) in messages.iter().enumerate() {
            let invalid =
                |part: &str, problem: &str| ApiError::invalid(&format!("messages[{index}].{part}"), problem);
            let text = text_of(&message["content"]).map_err(|problem| invalid("content", problem))?;
            chars += text.chars().count();
            match message["role"].as_str().unwrap_or_default() {
                "system" | "developer" => add_paragraph(&mut self.instructions, &text),
                "user" => add_paragraph(&mut self.question, &text),
                "assistant" if text.is_empty() => {}
                "assistant" => self.context.push((std::mem::take(&mut self.question), text)),
                _ => {
                    return Err(invalid(
                        "role",
                        "must be system, developer, user or assistant; a debate calls no tools",
                    ));
                }
            }
        }
        if chars > CONVERSATION_CHARS_MAX {
            return Err(
                field.invalid(format!("must have at most {CONVERSATION_CHARS_MAX} characters in all"))
            );
        }
        if self.question.is_empty() {
            return Err(field.invalid("must end with a user's message that has some text"));
        }
        Ok(())
    }
}

fn add_paragraph(text: &mut String, paragraph: &str) {
    if !text.is_empty() && !paragraph.is_empty() {
        text.push_str("\n\n");
    }
    text.push_str(paragraph);
}

/// Reads a message's content, which is a string or a list of parts. The error continues a sentence about it.
fn text_of(content: &Value) -> Result<String, &'static str> {
    let parts = match content {
        Value::Null => return Ok(String::new()),
        Value::String(text) => return Ok(text.trim().to_owned()),
        Value::Array(parts) => parts,
        _ => return Err("must be a string or a list of text parts"),
    };
    let mut text = String::new();
    for part in parts {
        let more = part["text"].as_str().or(part["refusal"].as_str());
        add_paragraph(
            &mut text,
            more.ok_or("must be only text; a debate cannot read images, audio or files")?.trim(),
        );
    }
    Ok(text)
}

fn refuse_unsupported(fields: &Fields) -> Result<(), ApiError> {
    let refuse_unless = |name: &str, is_supported: fn(&Value) -> bool, problem: &str| match fields.get(name) {
        Some(field) if !is_supported(field.json()) => Err(field.invalid(problem)),
        _ => Ok(()),
    };
    for name in ["tool_choice", "function_call"] {
        refuse_unless(
            name,
            |choice| choice == "auto" || choice == "none",
            "must be auto or none; a debate calls no tools",
        )?;
    }
    refuse_unless("n", |n| n.as_f64() == Some(1.0), "must be 1; a debate has one verdict")?;
    refuse_unless(
        "response_format",
        |format| format["type"] == "text",
        "must have the type text; a verdict is prose",
    )?;
    refuse_unless("logprobs", |flag| flag == false, "must be false; a debate has no token probabilities")?;
    let is_only_text =
        |kinds: &Value| kinds.as_array().is_some_and(|kinds| kinds.iter().all(|kind| kind == "text"));
    refuse_unless("modalities", is_only_text, "must list only text")
}
