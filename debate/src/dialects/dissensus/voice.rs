//! Dissensus's events.

use serde_json::{Value, json};

use crate::dialects::sse;
use crate::dialects::stage::{Scene, Success, Trouble, Voice};
use crate::engine::event::Event;
use crate::engine::plan::DIALECTIC_SEATS;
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

pub struct Narrator {
    pub provider: String,
}

pub fn frame(event: &Value) -> String {
    if event == END { format!("data: {END}\n\n") } else { sse::unnamed(event) }
}

fn phase_start(phase: u32) -> Value {
    let (title, description) = PHASES[phase as usize - 1];
    json!({"type": "phase-start", "phase": phase, "title": title, "description": description})
}

fn agent(kind: &str, phase: u32, seat: usize) -> Value {
    json!({"type": kind, "phase": phase, "agent": DIALECTIC_SEATS[seat]})
}

fn with(mut event: Value, name: &str, text: &str) -> Value {
    event[name] = text.into();
    event
}

impl Voice for Narrator {
    fn say(&self, Scene { plan, story, .. }: &Scene<'_>, event: &Event) -> Vec<Value> {
        let (phase, model) = (story.round, &plan.seats[PRISM].model.id);
        vec![match event {
            Event::Opened => {
                json!({"type": "debate-start", "topic": plan.question, "provider": self.provider, "model": model})
            }
            Event::RoundStarted { .. } => phase_start(phase),
            Event::Asked { seat } => agent("agent-start", phase, *seat),
            Event::Wrote { seat, text } => with(agent("agent-chunk", phase, *seat), "chunk", text),
            Event::Answered { seat, .. } => agent("agent-done", phase, *seat),
            Event::Skipped { seat, fault } => {
                with(agent("agent-done", phase, *seat), "error", &fault.to_string())
            }
            Event::RoundEnded => json!({"type": "phase-done", "phase": phase}),
            Event::Closing(_) => {
                return vec![phase_start(LAST_PHASE), agent("agent-start", LAST_PHASE, PRISM)];
            }
            Event::Concluded(text) => with(agent("agent-chunk", LAST_PHASE, PRISM), "chunk", text),
            _ => return Vec::new(),
        }]
    }

    fn conclude(&self, Scene { record, plan, .. }: &Scene<'_>, success: &Success<'_>) -> (Vec<Value>, Value) {
        let events = vec![
            agent("agent-done", LAST_PHASE, PRISM),
            json!({"type": "phase-done", "phase": LAST_PHASE}),
            json!({"type": "debate-done", "topic": plan.question, "verdict": success.verdict.text}),
            json!({"type": "done", "debateId": record.id}),
            END.into(),
        ];
        (events, Value::Null)
    }

    fn fail(&self, _: &Record, trouble: &Trouble) -> Vec<Value> {
        vec![json!({"type": "error", "message": trouble.to_string()}), END.into()]
    }

    fn keeps(&self, event: &Value) -> bool {
        event != END
    }
}
