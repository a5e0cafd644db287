//! Runs an admitted debate to its end: words its events, stores it, charges it, and only then says so.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::sse::Broadcast;
use crate::accounts::{Ending, Refusal, Ticket};
use crate::dollars::Micros;
use crate::engine::Debate;
use crate::engine::event::{Event, Failure, Log, Spending, Verdict};
use crate::engine::plan::Plan;
use crate::engine::story::Story;
use crate::record::{Record, Status, Tally, Transcript};
use crate::server::App;
use crate::text::clip;

const HEADLINE_CHARS_MAX: usize = 200;

/// What a voice may speak of.
pub struct Scene<'a> {
    pub record: &'a Record,
    pub plan: &'a Plan,
    /// With the event that is being worded.
    pub story: &'a Story,
}

pub struct Success<'a> {
    pub verdict: &'a Verdict,
    pub spent: &'a Spending,
    pub charge: Micros,
}

#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error(transparent)]
    Failed(Failure),
    #[error(transparent)]
    Refused(Refusal),
    #[error("The caller hung up.")]
    Abandoned,
}

/// A dialect's words for a debate.
pub trait Voice: Send + Sync + 'static {
    fn say(&self, scene: &Scene<'_>, event: &Event) -> Vec<Value>;

    /// The last events, and the fields of the saved result.
    fn conclude(&self, scene: &Scene<'_>, success: &Success<'_>) -> (Vec<Value>, Value);

    fn fail(&self, record: &Record, trouble: &Trouble) -> Vec<Value>;

    /// Whether an event belongs in the stored transcript.
    fn keeps(&self, _event: &Value) -> bool {
        true
    }
}

pub struct Show<V> {
    pub debate: Debate,
    pub ticket: Ticket,
    pub voice: V,
    pub broadcast: Broadcast,
    /// Whether it goes on with nobody reading.
    pub is_detached: bool,
    /// Whether it is run again if it fails.
    pub reruns: bool,
}

struct Teller<'a, V> {
    record: &'a Record,
    plan: &'a Plan,
    broadcast: &'a Broadcast,
    voice: &'a V,
    story: Mutex<Story>,
}

impl<V: Voice> Log for Teller<'_, V> {
    fn push(&self, event: Event) {
        let story = &mut *self.story.lock();
        story.follow(&event);
        self.broadcast.say(self.voice.say(&Scene { record: self.record, plan: self.plan, story }, &event));
    }
}

impl<V: Voice> Show<V> {
    pub fn new(debate: Debate, ticket: Ticket, voice: V) -> Self {
        Self { debate, ticket, voice, broadcast: Broadcast::default(), is_detached: false, reruns: false }
    }

    pub async fn run(self, app: Arc<App>) -> Status {
        self.run_then(app, |_| async {}).await
    }

    /// `on_answer` is given the verdict, if there is one, before any caller can learn that the debate is over.
    pub async fn run_then<F: Future<Output = ()>>(
        self,
        app: Arc<App>,
        on_answer: impl FnOnce(String) -> F,
    ) -> Status {
        let Self { debate, ticket, voice, broadcast, is_detached, reruns } = self;
        let (record, plan) = (&ticket.record().clone(), &debate.plan);
        let teller = Teller { record, plan, broadcast: &broadcast, voice: &voice, story: Mutex::default() };
        teller.push(Event::Opened);
        let debating = async {
            let outcome = app.engine.run(&debate, &teller).await;
            if outcome.is_ok() || !reruns || teller.story.lock().verdict.is_some() {
                return outcome;
            }
            teller.push(Event::Restarted);
            app.engine.run(&debate, &teller).await
        };
        let abandoned = async {
            broadcast.unread().await;
            // A verdict is read as it is written, so hanging up just before its end must not make it free.
            if is_detached || teller.story.lock().stop.is_some() {
                std::future::pending::<()>().await;
            }
        };
        let cancelled = async {
            let refusal = ticket.cancelled().await;
            // Nor must revoking its key.
            if !matches!(refusal, Refusal::Unavailable(_)) && teller.story.lock().stop.is_some() {
                std::future::pending::<()>().await;
            }
            refusal
        };
        let trouble = tokio::select! {
            outcome = debating => outcome.err().map(Trouble::Failed),
            refusal = cancelled => Some(Trouble::Refused(refusal)),
            () = abandoned => Some(Trouble::Abandoned),
        };

        let (story, spent) = (teller.story.into_inner(), debate.spent());
        let mut transcript = transcript_of(&story, &spent);
        // Whatever happens after the verdict costs only the grades.
        let (status, closing) = match (&story.verdict, trouble) {
            (Some(verdict), _) => {
                let success = Success { verdict, spent: &spent, charge: ticket.charge_for(spent.total()) };
                let (closing, result) = voice.conclude(&Scene { record, plan, story: &story }, &success);
                transcript.result = serde_json::from_value(result).unwrap_or_default();
                (Status::Completed, closing)
            }
            (None, trouble) => {
                let trouble = trouble.expect("a debate that ends well has a verdict");
                let status =
                    if matches!(trouble, Trouble::Failed(_)) { Status::Failed } else { Status::Aborted };
                (status, voice.fail(record, &trouble))
            }
        };
        transcript.events = broadcast.events(|event| voice.keeps(event));
        transcript.events.extend(closing.iter().filter(|event| voice.keeps(event)).cloned());
        if let Some(verdict) = &story.verdict {
            on_answer(verdict.text.clone()).await;
        }
        let ending = Ending { status, cost: spent.total(), tally: tally_of(&story, &spent), transcript };
        let (status, closing) = match ticket.finish(ending).await {
            Ok(_) => (status, closing),
            Err(refusal) => (Status::Failed, voice.fail(record, &Trouble::Refused(refusal))),
        };
        broadcast.end(closing, status == Status::Completed);
        status
    }
}

/// The answer in a line.
pub fn headline(verdict: &Verdict) -> String {
    clip(verdict.headline.as_ref().unwrap_or(&verdict.text), HEADLINE_CHARS_MAX)
}

fn transcript_of(story: &Story, spent: &Spending) -> Transcript {
    Transcript {
        synthesis: story.verdict.as_ref().map(|verdict| verdict.text.clone()),
        verdict: story.verdict.as_ref().map(headline),
        accuracy_scores: story.grades.iter().flatten().map(|grade| json!(grade)).collect(),
        token_usage: spent.usage.iter().map(|(name, usage)| (name.clone(), json!(usage))).collect(),
        ..Transcript::default()
    }
}

fn tally_of(story: &Story, spent: &Spending) -> Tally {
    Tally {
        rounds: story.rounds_completed,
        consensus_reached: story.is_agreed,
        tokens_in: spent.usage.values().map(|usage| usage.prompt_tokens).sum(),
        tokens_out: spent.usage.values().map(|usage| usage.completion_tokens).sum(),
    }
}
