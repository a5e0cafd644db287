//! Consensable's events.

use serde_json::{Value, json};

use crate::dialects::claim;
use crate::dialects::stage::{Scene, Success, Trouble, Voice, headline};
use crate::dollars::Micros;
use crate::engine::event::{Event, Stop};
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

pub struct Chair;

fn step(step: usize, status: &str) -> Value {
    json!({"type": "step", "step": step, "status": status, "label": STEPS[step]})
}

/// The end of one step, and the start of the next.
fn after(done: usize) -> [Value; 2] {
    [step(done, "done"), step(done + 1, "running")]
}

impl Voice for Chair {
    fn say(&self, Scene { plan, story, .. }: &Scene<'_>, event: &Event) -> Vec<Value> {
        let query = |seat: usize, status: &str, preview: Option<String>| {
            let model = &plan.seats[seat].model;
            json!({"type": "model_query", "modelId": model.id, "modelName": model.name, "status": status, "preview": preview})
        };
        let debate = |event: &str, seat: Option<usize>, response: Option<&str>| {
            let model = seat.map(|seat| &plan.seats[seat].model.name);
            json!({"type": "debate", "claim": story.claim, "round": story.round, "event": event, "model": model, "response": response})
        };
        let is_blind = story.claim.is_none();
        match event {
            Event::Opened => vec![step(0, "running")],
            Event::Searched { service, query, found } => {
                let results = found.as_deref().unwrap_or_default();
                let mut event = json!({"type": "search_context", "provider": service, "query": query, "results": results});
                if let Err(fault) = found {
                    event["error"] = fault.to_string().into();
                }
                vec![event]
            }
            Event::RoundStarted { .. } if is_blind => after(0).into(),
            Event::Asked { seat } if is_blind => vec![query(*seat, "querying", None)],
            Event::Answered { seat, answer } if is_blind => {
                vec![query(*seat, "done", Some(clip(&answer.text, PREVIEW_CHARS_MAX)))]
            }
            Event::Skipped { seat, fault } if is_blind => {
                vec![query(*seat, "error", Some(fault.to_string()))]
            }
            Event::Judging => after(1).into(),
            Event::Analysed(analysis) => {
                let mut event = json!({"type": "analysis", "consensus": analysis.agreed, "disagreements": analysis.disputed});
                if let Some(prose) = &analysis.prose {
                    event["notes"] = prose.as_str().into();
                }
                [event].into_iter().chain(after(2)).collect()
            }
            Event::RoundStarted { .. } => vec![debate("round_start", None, None)],
            Event::Answered { seat, answer } => {
                vec![debate("model_response", Some(*seat), Some(&answer.text))]
            }
            Event::ClaimEnded { claim, round, stop, resolution } => {
                let name = if *stop == Stop::Consensus { "resolved" } else { "capped" };
                let mut event = debate(name, None, resolution.as_deref());
                (event["claim"], event["round"], event["reason"]) = (json!(claim), json!(round), json!(stop));
                vec![event]
            }
            Event::Closing(_) => after(3).into(),
            _ => Vec::new(),
        }
    }

    fn conclude(
        &self,
        Scene { record, story, .. }: &Scene<'_>,
        success: &Success<'_>,
    ) -> (Vec<Value>, Value) {
        let Success { verdict, spent, charge } = success;
        let mut saved = json!({
            "verdict": headline(verdict),
            "synthesised_answer": verdict.text,
            "key_claims": verdict.claims.iter().map(claim).collect::<Value>(),
            "confidence_overall": verdict.confidence,
        });
        let mut result = saved.clone();
        result["type"] = "result".into();
        if let Some(analysis) = &story.analysis {
            (saved["consensus"], saved["disagreements"]) = (json!(analysis.agreed), json!(analysis.disputed));
        }
        let search = Micros::covering(spent.search).min(*charge);
        let models = charge.minus(search).unwrap_or_default();
        let events = vec![
            step(4, "done"),
            result,
            json!({"type": "result_saved", "id": record.id, "isPrivate": record.is_private, "transcriptId": record.id}),
            json!({"type": "cost", "costUsd": charge.number(), "aiCostUsd": models.number(), "searchCostUsd": search.number()}),
        ];
        (events, saved)
    }

    fn fail(&self, _: &Record, trouble: &Trouble) -> Vec<Value> {
        vec![json!({"type": "error", "message": trouble.to_string()})]
    }
}
