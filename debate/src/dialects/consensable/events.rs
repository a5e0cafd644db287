//! Renders a debate as Consensable's events.

use serde_json::{Value, json};

use crate::dialects::render::{DebateSuccess, EventRenderer, RenderContext, RunError, claim_json, headline};
use crate::engine::event::{Event, StopReason};
use crate::money::Micros;
use crate::record::Record;
use crate::text::clip;

const PREVIEW_CHARS_MAX: usize = 200;
const STEPS: [&str; 5] = [
    "Searching the web",
    "Asking the models",
    "Comparing their answers",
    "Discussing disputes",
    "Writing the answer",
];

pub struct ConsensableRenderer;

fn step(step: usize, status: &str) -> Value {
    json!({"type": "step", "step": step, "status": status, "label": STEPS[step]})
}

/// Returns the events that end step `done` and start the one after it.
fn next_step(done: usize) -> [Value; 2] {
    [step(done, "done"), step(done + 1, "running")]
}

impl EventRenderer for ConsensableRenderer {
    fn render(&self, RenderContext { plan, progress, .. }: &RenderContext<'_>, event: &Event) -> Vec<Value> {
        let query = |debater: usize, status: &str, preview: Option<String>| {
            let model = &plan.debaters[debater].model;
            json!({"type": "model_query", "modelId": model.id, "modelName": model.name, "status": status, "preview": preview})
        };
        let debate = |event: &str, debater: Option<usize>, response: Option<&str>| {
            let model = debater.map(|debater| &plan.debaters[debater].model.name);
            json!({"type": "debate", "claim": progress.claim, "round": progress.round, "event": event, "model": model, "response": response})
        };
        let is_blind = progress.claim.is_none();
        match event {
            Event::Started => vec![step(0, "running")],
            Event::Searched { service, query, found } => {
                let results = found.as_deref().unwrap_or_default();
                let mut event = json!({"type": "search_context", "provider": service, "query": query, "results": results});
                if let Err(error) = found {
                    event["error"] = error.to_string().into();
                }
                vec![event]
            }
            Event::RoundStarted { .. } if is_blind => next_step(0).into(),
            Event::Asked { debater } if is_blind => vec![query(*debater, "querying", None)],
            Event::Answered { debater, answer } if is_blind => {
                vec![query(*debater, "done", Some(clip(&answer.text, PREVIEW_CHARS_MAX)))]
            }
            Event::Skipped { debater, error } if is_blind => {
                vec![query(*debater, "error", Some(error.to_string()))]
            }
            Event::Judging => next_step(1).into(),
            Event::Analysed(analysis) => {
                let mut event = json!({"type": "analysis", "consensus": analysis.agreed, "disagreements": analysis.disputed});
                if let Some(prose) = &analysis.prose {
                    event["notes"] = prose.as_str().into();
                }
                [event].into_iter().chain(next_step(2)).collect()
            }
            Event::RoundStarted { .. } => vec![debate("round_start", None, None)],
            Event::Answered { debater, answer } => {
                vec![debate("model_response", Some(*debater), Some(&answer.text))]
            }
            Event::ClaimEnded { claim, round, stop, resolution } => {
                let name = if *stop == StopReason::Consensus { "resolved" } else { "capped" };
                let mut event = debate(name, None, resolution.as_deref());
                (event["claim"], event["round"], event["reason"]) = (json!(claim), json!(round), json!(stop));
                vec![event]
            }
            Event::SynthesisStarted(_) => next_step(3).into(),
            _ => Vec::new(),
        }
    }

    fn render_success(
        &self,
        RenderContext { record, progress, .. }: &RenderContext<'_>,
        success: &DebateSuccess<'_>,
    ) -> (Vec<Value>, Value) {
        let DebateSuccess { verdict, spent, charge } = success;
        let mut saved = json!({
            "verdict": headline(verdict),
            "synthesised_answer": verdict.text,
            "key_claims": verdict.claims.iter().map(claim_json).collect::<Value>(),
            "confidence_overall": verdict.confidence,
        });
        let mut result = saved.clone();
        result["type"] = "result".into();
        if let Some(analysis) = &progress.analysis {
            (saved["consensus"], saved["disagreements"]) = (json!(analysis.agreed), json!(analysis.disputed));
        }
        let search = Micros::covering(spent.search).min(*charge);
        let models = charge.minus(search).unwrap_or_default();
        let events = vec![
            step(4, "done"),
            result,
            json!({"type": "result_saved", "id": record.id, "isPrivate": record.is_private, "transcriptId": record.id}),
            json!({"type": "cost", "costUsd": charge.to_dollars(), "aiCostUsd": models.to_dollars(), "searchCostUsd": search.to_dollars()}),
        ];
        (events, saved)
    }

    fn render_failure(&self, _: &Record, failure: &RunError) -> Vec<Value> {
        vec![json!({"type": "error", "message": failure.to_string()})]
    }
}
