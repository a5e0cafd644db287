//! Runs an admitted debate to its end, and streams its events.
//!
//! The closing events are sent only after the debate has been stored and charged, so a caller that sees them
//! can rely on both.

use parking_lot::Mutex;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;

use super::render::{DebateSuccess, EventRenderer, RenderContext, RunError, headline};
use super::sse::Broadcast;
use crate::accounts::permit::{DebateOutcome, DebatePermit};
use crate::engine::event::{Event, EventSink, Spending};
use crate::engine::plan::DebatePlan;
use crate::engine::progress::DebateProgress;
use crate::engine::{Debate, Engine};
use crate::error::ApiError;
use crate::record::{DebateStats, Record, Status, Transcript};

/// An admitted debate that is ready to run.
pub struct DebateRun<R> {
    pub debate: Debate,
    pub permit: DebatePermit,
    pub renderer: R,
    pub broadcast: Broadcast,
    /// If set, the debate goes on when nobody is reading its stream. Otherwise it is aborted.
    pub is_detached: bool,
    /// If set, a debate that fails is run a second time.
    pub retries_once: bool,
}

/// Renders each of the engine's events, and broadcasts the result.
struct RenderingSink<'a, R> {
    record: &'a Record,
    plan: &'a DebatePlan,
    broadcast: &'a Broadcast,
    renderer: &'a R,
    progress: Mutex<DebateProgress>,
    /// The events for the transcript.
    stored: Mutex<Vec<Value>>,
}

fn framed(renderer: &impl EventRenderer, events: &[Value]) -> String {
    events.iter().map(|event| renderer.frame(event)).collect()
}

impl<R: EventRenderer> EventSink for RenderingSink<'_, R> {
    fn emit(&self, event: Event) {
        let progress = &mut *self.progress.lock();
        progress.apply(&event);
        let events =
            self.renderer.render(&RenderContext { record: self.record, plan: self.plan, progress }, &event);
        self.broadcast.send(&framed(self.renderer, &events));
        let stored = &mut self.stored.lock();
        events.into_iter().for_each(|event| self.renderer.store(stored, event));
    }
}

impl<R: EventRenderer> DebateRun<R> {
    pub fn new(debate: Debate, permit: DebatePermit, renderer: R) -> Self {
        Self {
            debate,
            permit,
            renderer,
            broadcast: Broadcast::default(),
            is_detached: false,
            retries_once: false,
        }
    }

    pub async fn run(self, engine: &Engine) -> Status {
        self.run_then(engine, |_| async {}).await
    }

    /// Runs the debate. If it reaches a verdict, `on_verdict` is given its text before any caller can learn
    /// that the debate is over.
    pub async fn run_then<F: Future<Output = ()>>(
        self,
        engine: &Engine,
        on_verdict: impl FnOnce(String) -> F,
    ) -> Status {
        let Self { debate, permit, renderer, broadcast, is_detached, retries_once } = self;
        let (record, plan) = (&permit.record().clone(), &debate.plan);
        let sink = RenderingSink {
            record,
            plan,
            broadcast: &broadcast,
            renderer: &renderer,
            progress: Mutex::default(),
            stored: Mutex::default(),
        };
        sink.emit(Event::Started);
        let debating = async {
            let outcome = engine.run(&debate, &sink).await;
            if outcome.is_ok() || !retries_once || sink.progress.lock().verdict.is_some() {
                return outcome;
            }
            sink.emit(Event::Restarted);
            engine.run(&debate, &sink).await
        };
        let caller_left = async {
            broadcast.all_readers_gone().await;
            // Once the verdict has begun, nearly all is paid for. So it is finished, and kept in the history.
            if is_detached || sink.progress.lock().stop.is_some() {
                std::future::pending::<()>().await;
            }
        };
        let cancelled = async {
            let error = permit.cancelled().await;
            // For the same reason, revoking a key does not cancel a verdict that has begun. Only a stop of
            // the server does.
            if !matches!(error, ApiError::Unavailable(_)) && sink.progress.lock().stop.is_some() {
                std::future::pending::<()>().await;
            }
            error
        };
        let failure = tokio::select! {
            outcome = debating => outcome.err().map(RunError::Failed),
            error = cancelled => Some(RunError::Api(error)),
            () = caller_left => Some(RunError::CallerLeft),
        };

        let (progress, spent) = (sink.progress.into_inner(), debate.spent());
        let mut transcript =
            Transcript { events: sink.stored.into_inner(), ..transcript_of(&progress, &spent) };
        let is_charged = progress.verdict.is_some() || failure.as_ref().is_some_and(RunError::is_charged);
        let cost = if is_charged { spent.total() } else { Usd::ZERO };
        // A debate that has a verdict is complete. If something failed after that, only the grades are
        // missing.
        let (status, closing_events) = match (&progress.verdict, failure) {
            (Some(verdict), _) => {
                let success = DebateSuccess { verdict, spent: &spent, charge: permit.charge_for(cost) };
                let (closing_events, result) =
                    renderer.render_success(&RenderContext { record, plan, progress: &progress }, &success);
                transcript.result = serde_json::from_value(result).unwrap_or_default();
                (Status::Completed, closing_events)
            }
            (None, failure) => {
                let failure = failure.expect("a debate that ends well has a verdict");
                let status =
                    if matches!(failure, RunError::Failed(_)) { Status::Failed } else { Status::Aborted };
                (status, renderer.render_failure(record, &failure))
            }
        };
        closing_events.iter().for_each(|event| renderer.store(&mut transcript.events, event.clone()));
        if let Some(verdict) = &progress.verdict {
            on_verdict(verdict.text.clone()).await;
        }
        let outcome = DebateOutcome { status, cost, stats: stats_of(&progress, &spent), transcript };
        let (status, closing_events) = match permit.finish(outcome).await {
            Ok(_) => (status, closing_events),
            Err(error) => (Status::Failed, renderer.render_failure(record, &RunError::Api(error))),
        };
        broadcast.end(&framed(&renderer, &closing_events), status == Status::Completed);
        status
    }
}

fn transcript_of(progress: &DebateProgress, spent: &Spending) -> Transcript {
    Transcript {
        synthesis: progress.verdict.as_ref().map(|verdict| verdict.text.clone()),
        verdict: progress.verdict.as_ref().map(headline),
        accuracy_scores: progress.grades.iter().flatten().map(|grade| json!(grade)).collect(),
        token_usage: spent.usage.iter().map(|(name, usage)| (name.clone(), json!(usage))).collect(),
        ..Transcript::default()
    }
}

fn stats_of(progress: &DebateProgress, spent: &Spending) -> DebateStats {
    DebateStats {
        rounds: progress.rounds_completed,
        consensus_reached: progress.is_agreed,
        tokens_in: spent.usage.values().map(|usage| usage.prompt_tokens).sum(),
        tokens_out: spent.usage.values().map(|usage| usage.completion_tokens).sum(),
    }
}
