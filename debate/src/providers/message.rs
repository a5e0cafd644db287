//! What is sent to a model and what comes back, in a form that is the same for every provider.

use serde::Serialize;
use serde_json::Value;

pub struct Prompt {
    pub system: String,
    pub user: String,
    /// The JSON that the model must answer with, or `None` for prose.
    pub output: Option<OutputSchema>,
}

/// A named JSON Schema for a model's answer.
pub struct OutputSchema {
    pub name: &'static str,
    pub schema: Value,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TokenUsage {
    pub prompt_tokens: u64,
    pub completion_tokens: u64,
}

/// What one chunk of a provider's stream contains.
pub struct ChunkContent {
    pub text: String,
    pub prompt_tokens: Option<u64>,
    pub completion_tokens: Option<u64>,
    pub is_finished: bool,
    pub is_declined: bool,
}

/// Reads a count of tokens. An absurdly large one is ignored, so that sums and prices cannot overflow.
pub fn token_count(tokens: &Value) -> Option<u64> {
    tokens.as_u64().filter(|&tokens| tokens <= u32::MAX.into())
}
