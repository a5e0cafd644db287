//! Renders a debate as Dissensus's events.

use serde_json::{Value, json};

use crate::dialects::render::{DebateSuccess, EventRenderer, RenderContext, RunError, append_text};
use crate::dialects::sse;
use crate::engine::event::Event;
use crate::engine::plan::DIALECTIC_AGENTS;
use crate::record::Record;

const PHASES: [(&str, &str); 4] = [
    ("Independent Analysis", "Each agent studies the topic alone."),
    ("Opening Arguments", "Each agent states its position."),
    ("Cross-Examination", "The agents test each other's arguments."),
    ("Final Verdict", "PRISM weighs it all, and concludes."),
];
const LAST_PHASE: u32 = 4;
const PRISM: usize = 2;
const END: &str = "[DONE]";

pub struct DissensusRenderer {
    pub provider: String,
}

fn phase_start(phase: u32) -> Value {
    let (title, description) = PHASES[phase as usize - 1];
    json!({"type": "phase-start", "phase": phase, "title": title, "description": description})
}

fn agent(kind: &str, phase: u32, debater: usize) -> Value {
    json!({"type": kind, "phase": phase, "agent": DIALECTIC_AGENTS[debater]})
}

fn with(mut event: Value, name: &str, text: &str) -> Value {
    event[name] = text.into();
    event
}

impl EventRenderer for DissensusRenderer {
    fn render(&self, RenderContext { plan, progress, .. }: &RenderContext<'_>, event: &Event) -> Vec<Value> {
        let (phase, model) = (progress.round, &plan.debaters[PRISM].model.id);
        vec![match event {
            Event::Started => {
                json!({"type": "debate-start", "topic": plan.question, "provider": self.provider, "model": model})
            }
            Event::RoundStarted { .. } => phase_start(phase),
            Event::Asked { debater } => agent("agent-start", phase, *debater),
            Event::AnswerChunk { debater, text } => {
                with(agent("agent-chunk", phase, *debater), "chunk", text)
            }
            Event::Answered { debater, .. } => agent("agent-done", phase, *debater),
            Event::Skipped { debater, error } => {
                with(agent("agent-done", phase, *debater), "error", &error.to_string())
            }
            Event::RoundEnded => json!({"type": "phase-done", "phase": phase}),
            Event::SynthesisStarted(_) => {
                return vec![phase_start(LAST_PHASE), agent("agent-start", LAST_PHASE, PRISM)];
            }
            Event::VerdictChunk(text) => with(agent("agent-chunk", LAST_PHASE, PRISM), "chunk", text),
            _ => return Vec::new(),
        }]
    }

    fn render_success(
        &self,
        RenderContext { record, plan, .. }: &RenderContext<'_>,
        success: &DebateSuccess<'_>,
    ) -> (Vec<Value>, Value) {
        let events = vec![
            agent("agent-done", LAST_PHASE, PRISM),
            json!({"type": "phase-done", "phase": LAST_PHASE}),
            json!({"type": "debate-done", "topic": plan.question, "verdict": success.verdict.text}),
            json!({"type": "done", "debateId": record.id}),
            END.into(),
        ];
        (events, Value::Null)
    }

    fn render_failure(&self, _: &Record, failure: &RunError) -> Vec<Value> {
        vec![json!({"type": "error", "message": failure.to_string()}), END.into()]
    }

    fn frame(&self, event: &Value) -> String {
        if event == END { format!("data: {END}\n\n") } else { sse::unnamed(event) }
    }

    fn store(&self, stored: &mut Vec<Value>, event: Value) {
        let is_same_speech =
            |earlier: &&mut Value| ["type", "phase", "agent"].iter().all(|name| earlier[name] == event[name]);
        match stored.iter_mut().rev().find(is_same_speech) {
            Some(earlier) if event["type"] == "agent-chunk" => {
                append_text(&mut earlier["chunk"], &event["chunk"])
            }
            _ if event == END => {}
            _ => stored.push(event),
        }
    }
}
