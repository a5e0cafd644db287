//! Makes a debate's calls to models, one at a time or a whole round at once, and emits their answers as
//! events.
//!
//! Every call is held against the budget first. A debater that fails is skipped, and a judge or synthesizer
//! that fails is replaced by a debater's model.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::budget::{Budget, CallEstimate};
use super::event::{Answer, DebateError, Event, EventSink, StopReason, Verdict};
use super::metered_call::{self, Reply};
use super::parse;
use super::plan::{DebatePlan, Format};
use super::prompts::Answers;
use super::rules::{RoundTracker, StopConditions};
use super::settings::EngineSettings;
use crate::providers::chat::ChatCall;
use crate::providers::error::ProviderError;
use crate::providers::message::Prompt;
use crate::providers::model::Model;

const JUDGE: &str = "Adjudicator";
const SYNTHESIZER: &str = "Synthesizer";

pub struct ModelCaller<'a> {
    pub plan: &'a DebatePlan,
    pub sink: &'a dyn EventSink,
    settings: &'a EngineSettings,
    budget: &'a Mutex<Budget>,
    /// The token limit of each answer.
    tokens: u32,
    started: Instant,
    round_started: Mutex<Instant>,
    /// The ids of the models whose last call failed.
    failing: Mutex<HashSet<String>>,
}

impl<'a> ModelCaller<'a> {
    pub fn new(
        plan: &'a DebatePlan,
        sink: &'a dyn EventSink,
        settings: &'a EngineSettings,
        budget: &'a Mutex<Budget>,
        tokens: u32,
    ) -> Self {
        let started = Instant::now();
        Self {
            plan,
            sink,
            settings,
            budget,
            tokens,
            started,
            round_started: started.into(),
            failing: Mutex::default(),
        }
    }

    async fn ask(
        &self,
        name: &str,
        model: &Model,
        prompt: &Prompt,
        on_text: Option<&(dyn Fn(&str) + Sync)>,
    ) -> Reply {
        // The model counts as failing until it answers, so that a call which is dropped for being too slow
        // counts too.
        self.failing.lock().insert(model.id.clone());
        let call = ChatCall { key: self.plan.key.as_ref(), ..self.settings.call(model, prompt, self.tokens) };
        let reply = metered_call::ask(self.budget, name, call, on_text).await;
        if !matches!(reply, Ok(Err(_))) {
            self.failing.lock().remove(&model.id);
        }
        reply
    }

    /// Runs one round: asks every debater, and replaces the entry in `answers` of each one that replies. With
    /// `in_turn`, they are asked one after another and each sees the new answers before its own.
    pub async fn round(
        &self,
        (round, claim): (u32, Option<&str>),
        answers: &mut Answers,
        in_turn: bool,
        prompt_for: impl Fn(usize, &Answers) -> Prompt,
    ) -> Result<(), DebateError> {
        self.sink.emit(Event::RoundStarted { round, claim: claim.map(str::to_owned) });
        let (began, debater_count) = (Instant::now(), self.plan.debaters.len());
        *self.round_started.lock() = began;
        let mut tracker = RoundTracker::new(debater_count, self.settings.quorum, self.settings.grace);
        let mut waiting: Vec<_> = (0..debater_count).collect();
        let mut calls = FuturesUnordered::new();
        while let Some(&next) = waiting.first() {
            if calls.is_empty() {
                let asked = if in_turn { next..next + 1 } else { 0..debater_count };
                calls.extend(asked.map(|debater| self.ask_debater(debater, prompt_for(debater, answers))));
            }
            let reply = match tracker.cutoff().filter(|_| !in_turn) {
                Some(cutoff) => timeout_at(began + cutoff, calls.next()).await.ok().flatten(),
                None => calls.next().await,
            };
            let Some((debater, reply)) = reply else { break };
            waiting.retain(|&other| other != debater);
            match reply? {
                Ok(answer) => {
                    tracker.on_answer(began.elapsed());
                    answers[debater] = Some(answer.clone());
                    self.sink.emit(Event::Answered { debater, answer });
                }
                Err(error) => {
                    tracker.on_error(error);
                    self.sink.emit(Event::Skipped { debater, error });
                }
            }
        }
        waiting
            .into_iter()
            .for_each(|debater| self.sink.emit(Event::Skipped { debater, error: ProviderError::Timeout }));
        tracker.result()?;
        self.sink.emit(Event::RoundEnded);
        Ok(())
    }

    async fn ask_debater(
        &self,
        debater: usize,
        prompt: Prompt,
    ) -> (usize, Result<Result<Answer, ProviderError>, DebateError>) {
        self.sink.emit(Event::Asked { debater });
        let on_text = |text: &str| self.sink.emit(Event::AnswerChunk { debater, text: text.to_owned() });
        let on_text = matches!(self.plan.format, Format::Dialectic).then_some(&on_text as _);
        let participant = &self.plan.debaters[debater];
        let read = if prompt.output.is_some() { parse::answer } else { parse::prose };
        let reply = self.ask(&participant.name, &participant.model, &prompt, on_text).await;
        (debater, reply.map(|reply| reply.map(|text| read(&text))))
    }

    /// Lists the models to try for the judge's or the synthesizer's role: the assigned one, and a working
    /// debater's as its substitute. The substitute goes first if the assigned model is failing.
    fn candidates_for_role(&self, assigned: &'a Arc<Model>) -> Vec<&'a Arc<Model>> {
        let failing = self.failing.lock();
        let mut debaters = self.plan.debaters.iter().map(|debater| &debater.model);
        match debaters.find(|model| model.id != assigned.id && !failing.contains(&model.id)) {
            Some(substitute) if failing.contains(&assigned.id) => vec![substitute, assigned],
            Some(substitute) => vec![assigned, substitute],
            None => vec![assigned],
        }
    }

    /// Returns the judge's reply. Returns `None` if no judge answers, or if the call would leave too little
    /// budget for the `verdict`.
    pub async fn ask_judge(&self, prompt: &Prompt, verdict: Option<CallEstimate>) -> Option<String> {
        for model in self.candidates_for_role(&self.plan.judge) {
            let calls = verdict.into_iter().chain([CallEstimate::new(model.price, prompt)]);
            let is_affordable = self.budget.lock().affords(calls, self.tokens);
            if is_affordable && let Ok(Ok(reply)) = self.ask(JUDGE, model, prompt, None).await {
                return Some(reply);
            }
        }
        None
    }

    /// Has the synthesizer write the verdict. A verdict in prose is streamed as it is written, so no
    /// substitute can take over once it has begun.
    pub async fn write_verdict(&self, stop: StopReason, prompt: &Prompt) -> Result<(), DebateError> {
        self.sink.emit(Event::SynthesisStarted(stop));
        let has_begun = Mutex::new(false);
        let on_text = |text: &str| {
            *has_begun.lock() = true;
            self.sink.emit(Event::VerdictChunk(text.to_owned()));
        };
        let on_text = (self.plan.streams_verdict && prompt.output.is_none()).then_some(&on_text as _);
        let mut failure = DebateError::Cost;
        for model in self.candidates_for_role(&self.plan.synthesizer) {
            match self.ask(SYNTHESIZER, model, prompt, on_text).await {
                Ok(Ok(reply)) => {
                    self.sink.emit(Event::Synthesized(match prompt.output {
                        Some(_) => parse::verdict(&reply),
                        None => Verdict { text: reply, ..Default::default() },
                    }));
                    return Ok(());
                }
                Ok(Err(error)) => failure = DebateError::NoVerdict(error),
                Err(_) => {}
            }
            if *has_begun.lock() {
                break;
            }
        }
        Err(failure)
    }

    pub fn estimate_verdict(&self, prompt: &Prompt) -> CallEstimate {
        CallEstimate::new(self.plan.synthesizer.price, prompt)
    }

    /// Returns the reason to stop, or `None` if another round should run. `next` builds each debater's prompt
    /// for that round, to estimate its cost.
    pub fn stop_reason(
        &self,
        rounds_done: u32,
        is_settled: bool,
        next: impl Fn(usize) -> Prompt,
        verdict: CallEstimate,
    ) -> Option<StopReason> {
        let debaters = self.plan.debaters.iter().enumerate();
        let calls =
            debaters.map(|(position, debater)| CallEstimate::new(debater.model.price, &next(position)));
        // The judge's prompt is about as long as a debater's, so one of those stands for it.
        let calls = calls.chain([CallEstimate::new(self.plan.judge.price, &next(0)), verdict]);
        let last_round = self.round_started.lock().elapsed();
        let affords_another = self.budget.lock().affords(calls, self.tokens);
        StopConditions {
            rounds_done,
            is_settled,
            elapsed: self.started.elapsed(),
            last_round,
            affords_another,
        }
        .stop(&self.plan.caps)
    }
}
