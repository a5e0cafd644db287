//! DebateTalk's events.

use serde_json::{Value, json};

use crate::dialects::claim;
use crate::dialects::stage::{Scene, Success, Trouble, Voice};
use crate::engine::event::{Answer, Claim, Event, Failure, Scores};
use crate::providers::fault::Fault;
use crate::record::{Dialect, Record};

pub struct Reporter;

fn event(kind: &str, data: Value) -> Value {
    json!({"type": kind, "data": data})
}

fn response(round: u32, name: &str, answer: &Answer) -> Value {
    let is_blind = round == 1;
    let key_claim = |stated: &Claim| {
        let mut shown = claim(stated);
        if !is_blind {
            shown["changed"] = stated.change.is_some().into();
            stated.change.iter().for_each(|reason| shown["reason"] = json!(reason));
        }
        shown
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

impl Voice for Reporter {
    fn say(&self, Scene { record, plan, story }: &Scene<'_>, said: &Event) -> Vec<Value> {
        let round = story.round;
        vec![match said {
            Event::Opened => event("debate_created", json!({"debate_id": record.id, "title": record.title})),
            Event::Classified(kind) => {
                let models: Vec<_> = plan.seats.iter().map(|seat| &seat.model.name).collect();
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
            Event::Answered { seat, answer } => response(round, &plan.seats[*seat].name, answer),
            Event::Skipped { seat, fault } => {
                let reason = if *fault == Fault::Slow { "latency" } else { "error" };
                event(
                    "model_skipped",
                    json!({"name": plan.seats[*seat].name, "reason": reason, "message": fault.to_string()}),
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
            Event::Closing(_) => json!({"type": "synthesis_start"}),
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

    fn conclude(
        &self,
        Scene { record, plan, story }: &Scene<'_>,
        success: &Success<'_>,
    ) -> (Vec<Value>, Value) {
        let cost = success.charge.number();
        let summary = json!({
            "debate_id": record.id,
            "question": plan.question,
            "rounds_completed": story.rounds_completed,
            "total_rounds": story.rounds_completed,
            "max_rounds": plan.caps.rounds,
            "consensus_reached": story.is_agreed,
            "stop_reason": story.stop,
            "synthesis": success.verdict.text,
            "models": record.models,
            "token_usage": success.spent.usage,
            "cost_usd": cost,
        });
        let events = vec![
            event("accuracy", json!({"scores": story.grades.as_deref().unwrap_or_default()})),
            event("debate_complete", json!({"debate_id": record.id, "cost_usd": cost, "share_url": null})),
            event("final", summary),
        ];
        (events, Value::Null)
    }

    fn fail(&self, _: &Record, trouble: &Trouble) -> Vec<Value> {
        let code = match trouble {
            Trouble::Failed(Failure::Timeout) => "timeout",
            Trouble::Failed(Failure::Cost) => "cost_cap_reached",
            Trouble::Failed(_) => "provider_error",
            Trouble::Refused(refusal) => refusal.code(Dialect::DebateTalk),
            Trouble::Abandoned => "aborted",
        };
        vec![event("error", json!({"code": code, "message": trouble.to_string()}))]
    }
}
