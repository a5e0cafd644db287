//! Renders a debate as DebateTalk's events.

use serde_json::{Value, json};

use crate::dialects::render::{DebateSuccess, EventRenderer, RenderContext, RunError, claim_json};
use crate::engine::event::{Answer, Claim, DebateError, Event, Scores};
use crate::providers::error::ProviderError;
use crate::record::{Dialect, Record};

pub struct DebateTalkRenderer;

fn event(kind: &str, data: Value) -> Value {
    json!({"type": kind, "data": data})
}

fn response(round: u32, name: &str, answer: &Answer) -> Value {
    let is_blind = round == 1;
    let key_claim = |stated: &Claim| {
        let mut body = claim_json(stated);
        if !is_blind {
            body["changed"] = stated.change.is_some().into();
            stated.change.iter().for_each(|reason| body["reason"] = json!(reason));
        }
        body
    };
    let claims: Value = answer.claims.iter().map(key_claim).collect();
    let mut data = json!({"round": round, "name": name, "answer": answer.text, "key_claims": claims, "confidence": answer.confidence});
    if !is_blind {
        data["what_i_learned"] = json!(answer.learned);
        data["what_i_corrected"] = json!(answer.corrected);
        data["still_disagree_on"] = json!(answer.disputed);
    }
    event("model_response", data)
}

impl EventRenderer for DebateTalkRenderer {
    fn render(
        &self,
        RenderContext { record, plan, progress }: &RenderContext<'_>,
        engine_event: &Event,
    ) -> Vec<Value> {
        let round = progress.round;
        vec![match engine_event {
            Event::Started => event("debate_created", json!({"debate_id": record.id, "title": record.title})),
            Event::Classified(kind) => {
                let models: Vec<_> = plan.debaters.iter().map(|debater| &debater.model.name).collect();
                return vec![
                    event(
                        "classification",
                        json!({"question_type": kind, "termination_trigger": kind.trigger()}),
                    ),
                    event("debate_start", json!({"models": models, "max_rounds": plan.caps.rounds})),
                ];
            }
            Event::RoundStarted { .. } => event(
                "round_start",
                json!({"round": round, "phase": if round == 1 { "blind" } else { "deliberation" }}),
            ),
            Event::Answered { debater, answer } => response(round, &plan.debaters[*debater].name, answer),
            Event::Skipped { debater, error } => {
                let reason = if *error == ProviderError::Timeout { "latency" } else { "error" };
                event(
                    "model_skipped",
                    json!({"name": plan.debaters[*debater].name, "reason": reason, "message": error.to_string()}),
                )
            }
            Event::Judging => json!({"type": "consensus_check"}),
            Event::Judged { scores, reached } => {
                let score = scores.map(Scores::total);
                event(
                    "consensus",
                    json!({"round": round, "reached": reached, "scores": scores, "score": score}),
                )
            }
            Event::SynthesisStarted(_) => json!({"type": "synthesis_start"}),
            Event::Synthesized(verdict) => event(
                "synthesis",
                json!({
                    "synthesis": verdict.text,
                    "final_answer": verdict.text,
                    "strong_ground": verdict.strong_ground,
                    "fault_lines": verdict.fault_lines,
                    "blind_spots": verdict.blind_spots,
                    "your_call": verdict.your_call,
                }),
            ),
            _ => return Vec::new(),
        }]
    }

    fn render_success(
        &self,
        RenderContext { record, plan, progress }: &RenderContext<'_>,
        success: &DebateSuccess<'_>,
    ) -> (Vec<Value>, Value) {
        let cost = success.charge.to_dollars();
        let summary = json!({
            "debate_id": record.id,
            "question": plan.question,
            "rounds_completed": progress.rounds_completed,
            "total_rounds": progress.rounds_completed,
            "max_rounds": plan.caps.rounds,
            "consensus_reached": progress.is_agreed,
            "stop_reason": progress.stop,
            "synthesis": success.verdict.text,
            "models": record.models,
            "token_usage": success.spent.usage,
            "cost_usd": cost,
        });
        let events = vec![
            event("accuracy", json!({"scores": progress.grades.as_deref().unwrap_or_default()})),
            event("debate_complete", json!({"debate_id": record.id, "cost_usd": cost, "share_url": null})),
            event("final", summary),
        ];
        (events, Value::Null)
    }

    fn render_failure(&self, _: &Record, failure: &RunError) -> Vec<Value> {
        let code = match failure {
            RunError::Failed(DebateError::Timeout) => "timeout",
            RunError::Failed(DebateError::Cost) => "cost_cap_reached",
            RunError::Failed(_) => "provider_error",
            RunError::Api(error) => error.code(Dialect::DebateTalk),
            RunError::CallerLeft => "aborted",
        };
        vec![event("error", json!({"code": code, "message": failure.to_string()}))]
    }
}
