//! Renders a debate as a chat completion: either as a stream of chunks, or as one object at the end.

use std::sync::Arc;

use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::request::MODEL;
use crate::dialects::render::{DebateSuccess, EventRenderer, RenderContext, RunError};
use crate::dialects::sse;
use crate::engine::event::{DebateError, Event};
use crate::error::chat_error;
use crate::record::{Dialect, Record};

const END: &str = "[DONE]";

/// Returns what an event adds to the account of the rounds.
fn reasoning(RenderContext { plan, .. }: &RenderContext<'_>, event: &Event) -> Option<String> {
    let name = |debater: &usize| &plan.debaters[*debater].name;
    Some(match event {
        Event::RoundStarted { round, .. } => format!("Round {round}\n\n"),
        Event::Answered { debater, answer } => format!("{}: {}\n\n", name(debater), answer.text),
        Event::Skipped { debater, error } => format!("{} was skipped: {error}.\n\n", name(debater)),
        Event::Judged { scores: Some(scores), .. } => format!("Agreement: {} of 100\n\n", scores.total()),
        _ => return None,
    })
}

fn envelope(record: &Record, object: &str, choices: Value) -> Value {
    json!({
        "id": format!("chatcmpl-{}", record.id),
        "object": object,
        "created": record.created_at.seconds(),
        "model": MODEL,
        "choices": choices,
    })
}

/// The tokens of every call in the debate.
fn usage(success: &DebateSuccess<'_>) -> Value {
    let read: u64 = success.spent.usage.values().map(|usage| usage.prompt_tokens).sum();
    let written: u64 = success.spent.usage.values().map(|usage| usage.completion_tokens).sum();
    json!({"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written})
}

fn error(failure: &RunError) -> (StatusCode, Value) {
    let (status, code) = match failure {
        RunError::Failed(DebateError::Timeout) => (StatusCode::GATEWAY_TIMEOUT, "debate_timeout"),
        RunError::Failed(_) | RunError::CallerLeft => (StatusCode::BAD_GATEWAY, "debate_failed"),
        RunError::Api(error) => (error.status(), error.code(Dialect::Chat)),
    };
    (status, chat_error(status, code, &failure.to_string(), &Value::Null))
}

pub struct StreamRenderer {
    pub includes_usage: bool,
}

fn chunk(record: &Record, delta: Value, finish_reason: Option<&str>) -> Value {
    envelope(
        record,
        "chat.completion.chunk",
        json!([{"index": 0, "delta": delta, "finish_reason": finish_reason}]),
    )
}

impl EventRenderer for StreamRenderer {
    fn render(&self, context: &RenderContext<'_>, event: &Event) -> Vec<Value> {
        let delta = match event {
            Event::Started => Some(json!({"role": "assistant", "content": ""})),
            Event::VerdictChunk(text) => Some(json!({"content": text})),
            _ => reasoning(context, event).map(|text| json!({"reasoning_content": text})),
        };
        delta.map(|delta| chunk(context.record, delta, None)).into_iter().collect()
    }

    fn render_success(
        &self,
        RenderContext { record, .. }: &RenderContext<'_>,
        success: &DebateSuccess<'_>,
    ) -> (Vec<Value>, Value) {
        let mut events = vec![chunk(record, json!({}), Some("stop"))];
        if self.includes_usage {
            let mut last = envelope(record, "chat.completion.chunk", json!([]));
            last["usage"] = usage(success);
            events.push(last);
        }
        events.push(END.into());
        (events, Value::Null)
    }

    fn render_failure(&self, _: &Record, failure: &RunError) -> Vec<Value> {
        vec![error(failure).1]
    }

    fn frame(&self, event: &Value) -> String {
        if event == END { format!("data: {END}\n\n") } else { sse::unnamed(event) }
    }

    /// The verdict's chunks are left out, because the transcript has its whole text.
    fn store(&self, stored: &mut Vec<Value>, event: Value) {
        if event != END && event["choices"][0]["delta"]["content"].is_null() {
            stored.push(event);
        }
    }
}

/// The whole response to a request that is not streamed.
pub struct Completion {
    pub status: StatusCode,
    pub body: Value,
    /// OpenAI's SDKs repeat a request after a 5xx unless they are told not to, and each repeat is a whole debate.
    pub may_retry: bool,
}

#[derive(Default)]
pub struct CompletionRenderer {
    reasoning: Mutex<String>,
    /// Read it only after the debate's end, because a failure to store the debate replaces a success.
    pub completion: Arc<Mutex<Option<Completion>>>,
}

impl EventRenderer for CompletionRenderer {
    fn render(&self, context: &RenderContext<'_>, event: &Event) -> Vec<Value> {
        self.reasoning.lock().extend(reasoning(context, event));
        Vec::new()
    }

    fn render_success(
        &self,
        RenderContext { record, .. }: &RenderContext<'_>,
        success: &DebateSuccess<'_>,
    ) -> (Vec<Value>, Value) {
        let reasoning = self.reasoning.lock();
        let message = json!({"role": "assistant", "content": success.verdict.text, "reasoning_content": reasoning.trim_end(), "refusal": null});
        let choice = json!({"index": 0, "message": message, "logprobs": null, "finish_reason": "stop"});
        let mut body = envelope(record, "chat.completion", json!([choice]));
        body["usage"] = usage(success);
        *self.completion.lock() =
            Some(Completion { status: StatusCode::OK, body: body.clone(), may_retry: false });
        (vec![body], Value::Null)
    }

    fn render_failure(&self, _: &Record, failure: &RunError) -> Vec<Value> {
        let (status, body) = error(failure);
        let may_retry = matches!(failure, RunError::Api(error) if error.is_retryable());
        *self.completion.lock() = Some(Completion { status, body: body.clone(), may_retry });
        vec![body]
    }
}
