//! AI Council's events. Each has a name, and its data may be a JSON string.

use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;

use crate::dialects::stage::{Scene, Success, Trouble, Voice};
use crate::engine::event::{Event, Failure, Scores};
use crate::record::{Dialect, Record};

pub struct Clerk;

pub fn frame(event: &Value) -> String {
    format!("event: {}\ndata: {}\n\n", event["type"].as_str().unwrap_or_default(), event["data"])
}

fn named(name: &str, data: Value) -> Value {
    json!({"type": name, "data": data})
}

fn progress(status: &str, message: &str) -> Value {
    named("progress", json!({"status": status, "message": message}))
}

impl Voice for Clerk {
    fn say(&self, Scene { plan, .. }: &Scene<'_>, event: &Event) -> Vec<Value> {
        vec![match event {
            Event::Opened => {
                return vec![
                    named("status", "processing".into()),
                    progress("distributing", "Asking the council"),
                ];
            }
            Event::RoundStarted { round, .. } => {
                progress("deliberating", &format!("Round {round} of {}", plan.caps.rounds))
            }
            Event::Skipped { seat, fault } => {
                progress("deliberating", &format!("{} was skipped: {fault}", plan.seats[*seat].name))
            }
            Event::Closing(_) => progress("synthesizing", "Writing the council's answer"),
            Event::Concluded(text) => named("chunk", json!({"content": text})),
            Event::Restarted => {
                progress("retrying", "The council failed, and starts again; drop any chunks so far")
            }
            _ => return Vec::new(),
        }]
    }

    fn conclude(
        &self,
        Scene { record, story, .. }: &Scene<'_>,
        success: &Success<'_>,
    ) -> (Vec<Value>, Value) {
        let total = story.scores.map(Scores::total);
        let result = json!({
            "consensusDecision": success.verdict.text,
            "confidence": match total {
                Some(85..) => "high",
                Some(60..) => "medium",
                _ => "low",
            },
            "agreementLevel": total.map(|total| f64::from(total) / 100.0),
            "consensusReached": story.is_agreed,
            "rounds": story.rounds_completed,
            "cost": success.charge.number(),
            "latency": Timestamp::now().since(record.created_at).as_millis() as u64,
        });
        let mut complete = result.clone();
        (complete["requestId"], complete["status"]) = (json!(record.id), json!("completed"));
        let events = vec![
            named("message", json!(success.verdict.text)),
            named("done", "Request completed".into()),
            named("complete", complete),
        ];
        (events, result)
    }

    fn fail(&self, record: &Record, trouble: &Trouble) -> Vec<Value> {
        let (code, retryable) = match trouble {
            Trouble::Failed(Failure::AllFailed(_) | Failure::NoVerdict(_)) => ("ALL_PROVIDERS_FAILED", true),
            Trouble::Failed(Failure::NoQuorum { .. }) => ("MINIMUM_QUORUM_NOT_MET", true),
            Trouble::Failed(Failure::Timeout) => ("TIMEOUT", true),
            Trouble::Failed(Failure::Cost) | Trouble::Abandoned => ("INTERNAL_ERROR", true),
            Trouble::Refused(refusal) => (refusal.code(Dialect::Council), refusal.is_retryable()),
        };
        let error =
            json!({"code": code, "message": trouble.to_string(), "details": {}, "retryable": retryable});
        let timestamp = Timestamp::now().to_string();
        vec![named("error", json!({"error": error, "requestId": record.id, "timestamp": timestamp}))]
    }
}
