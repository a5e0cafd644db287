//! Renders a debate as AI Council's events. Each is a named server-sent event, whose data may be a bare JSON
//! string.

use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use crate::dialects::render::{DebateSuccess, EventRenderer, RenderContext, RunError, append_text};
use crate::engine::event::{DebateError, Event, Scores};
use crate::record::{Dialect, Record};

pub struct CouncilRenderer;

fn named_event(name: &str, data: Value) -> Value {
    json!({"type": name, "data": data})
}

fn progress_event(status: &str, message: &str) -> Value {
    named_event("progress", json!({"status": status, "message": message}))
}

impl EventRenderer for CouncilRenderer {
    fn frame(&self, event: &Value) -> String {
        format!("event: {}\ndata: {}\n\n", event["type"].as_str().unwrap_or_default(), event["data"])
    }

    fn store(&self, stored: &mut Vec<Value>, event: Value) {
        match stored.last_mut() {
            Some(last) if last["type"] == "chunk" && event["type"] == "chunk" => {
                append_text(&mut last["data"]["content"], &event["data"]["content"])
            }
            _ => stored.push(event),
        }
    }

    fn render(&self, RenderContext { plan, .. }: &RenderContext<'_>, event: &Event) -> Vec<Value> {
        vec![match event {
            Event::Started => {
                return vec![
                    named_event("status", "processing".into()),
                    progress_event("distributing", "Asking the council"),
                ];
            }
            Event::RoundStarted { round, .. } => {
                progress_event("deliberating", &format!("Round {round} of {}", plan.caps.rounds))
            }
            Event::Skipped { debater, error } => progress_event(
                "deliberating",
                &format!("{} was skipped: {error}", plan.debaters[*debater].name),
            ),
            Event::SynthesisStarted(_) => progress_event("synthesizing", "Writing the council's answer"),
            Event::VerdictChunk(text) => named_event("chunk", json!({"content": text})),
            Event::Restarted => {
                progress_event("retrying", "The council failed, and starts again; drop any chunks so far")
            }
            _ => return Vec::new(),
        }]
    }

    fn render_success(
        &self,
        RenderContext { record, progress, .. }: &RenderContext<'_>,
        success: &DebateSuccess<'_>,
    ) -> (Vec<Value>, Value) {
        let total = progress.scores.map(Scores::total);
        let result = json!({
            "consensusDecision": success.verdict.text,
            "confidence": match total {
                Some(85..) => "high",
                Some(60..) => "medium",
                _ => "low",
            },
            "agreementLevel": total.map(|total| f64::from(total) / 100.0),
            "consensusReached": progress.is_agreed,
            "rounds": progress.rounds_completed,
            "cost": success.charge.to_dollars(),
            "latency": Timestamp::now().since(record.created_at).as_millis() as u64,
        });
        let mut complete = result.clone();
        (complete["requestId"], complete["status"]) = (json!(record.id), json!("completed"));
        let events = vec![
            named_event("message", json!(success.verdict.text)),
            named_event("done", "Request completed".into()),
            named_event("complete", complete),
        ];
        (events, result)
    }

    fn render_failure(&self, record: &Record, failure: &RunError) -> Vec<Value> {
        let (code, retryable) = match failure {
            RunError::Failed(DebateError::AllFailed(_) | DebateError::NoVerdict(_)) => {
                ("ALL_PROVIDERS_FAILED", true)
            }
            RunError::Failed(DebateError::NoQuorum { .. }) => ("MINIMUM_QUORUM_NOT_MET", true),
            RunError::Failed(DebateError::Timeout) => ("TIMEOUT", true),
            RunError::Failed(DebateError::Cost) | RunError::CallerLeft => ("INTERNAL_ERROR", true),
            RunError::Api(error) => (error.code(Dialect::Council), error.is_retryable()),
        };
        let error =
            json!({"code": code, "message": failure.to_string(), "details": {}, "retryable": retryable});
        let timestamp = Timestamp::now().to_string();
        vec![named_event("error", json!({"error": error, "requestId": record.id, "timestamp": timestamp}))]
    }
}
