//! How a dialect turns the engine's events into the events of its own API.

use serde_json::{Value, json};

use super::sse;
use crate::engine::event::{Claim, DebateError, Event, Spending, Verdict};
use crate::engine::plan::DebatePlan;
use crate::engine::progress::DebateProgress;
use crate::error::ApiError;
use crate::money::Micros;
use crate::record::Record;
use crate::text::clip;

const HEADLINE_CHARS_MAX: usize = 200;

/// What a renderer may know about the debate.
pub struct RenderContext<'a> {
    pub record: &'a Record,
    pub plan: &'a DebatePlan,
    /// The state of the debate, including the event that is being rendered.
    pub progress: &'a DebateProgress,
}

/// The result of a debate that reached its verdict.
pub struct DebateSuccess<'a> {
    pub verdict: &'a Verdict,
    pub spent: &'a Spending,
    pub charge: Micros,
}

/// Why a debate ended without a verdict.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error(transparent)]
    Failed(DebateError),
    /// The debate was cancelled, or could not be stored.
    #[error(transparent)]
    Api(ApiError),
    #[error("The caller hung up.")]
    CallerLeft,
}

impl RunError {
    /// Whether the caller pays for what was spent, because the end was its own doing and not the server's or a
    /// provider's.
    pub fn is_charged(&self) -> bool {
        match self {
            Self::Failed(error) => error.is_due_to_question(),
            Self::Api(error) => !matches!(error, ApiError::Unavailable(_)),
            Self::CallerLeft => true,
        }
    }
}

/// Produces one dialect's events.
pub trait EventRenderer: Send + Sync + 'static {
    /// Returns the dialect's events for one of the engine's, which may be none.
    fn render(&self, context: &RenderContext<'_>, event: &Event) -> Vec<Value>;

    /// Returns the closing events, and the fields to save as the debate's result.
    fn render_success(&self, context: &RenderContext<'_>, success: &DebateSuccess<'_>)
    -> (Vec<Value>, Value);

    /// Returns the closing events of a debate that has no verdict.
    fn render_failure(&self, record: &Record, failure: &RunError) -> Vec<Value>;

    /// Formats a rendered event for the stream.
    fn frame(&self, event: &Value) -> String {
        sse::unnamed(event)
    }

    /// Adds a rendered event to those of the stored transcript. A dialect that streams text joins its chunks here.
    fn store(&self, stored: &mut Vec<Value>, event: Value) {
        stored.push(event);
    }
}

/// Returns the verdict in one line.
pub fn headline(verdict: &Verdict) -> String {
    clip(verdict.headline.as_ref().unwrap_or(&verdict.text), HEADLINE_CHARS_MAX)
}

pub fn claim_json(claim: &Claim) -> Value {
    json!({"claim": claim.text, "confidence": claim.confidence})
}

/// Appends the string `more` to the string `text`.
pub fn append_text(text: &mut Value, more: &Value) {
    if let (Value::String(text), Value::String(more)) = (text, more) {
        text.push_str(more);
    }
}
