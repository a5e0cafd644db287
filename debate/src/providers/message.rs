//! What is sent to a model and what comes back, in a form that is the same for every provider.

use serde_json::Value;
use tollmesh_core::metering::ReportedUsage;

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

/// What one chunk of a provider's stream contains.
pub struct ChunkContent {
    pub text: String,
    /// The size of any thinking that came in a field of its own. It is billed, and never shown.
    pub thinking_bytes: usize,
    pub usage: ReportedUsage,
    pub finish: Option<FinishReason>,
}

/// Why a model stopped writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FinishReason {
    Complete,
    TokenLimit,
    Declined,
    /// The provider gave up, and may well succeed if it is asked again.
    Transient,
    Error,
}
