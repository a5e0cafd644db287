//! The engine's I/O: it asks models, singly or a round at once, and logs what they say.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::budget::{Budget, Quote};
use super::event::{Answer, Event, Failure, Log, Stop, Verdict};
use super::plan::{Format, Plan};
use super::prompts::Answers;
use super::reading;
use super::rules::{Standing, Tally};
use super::settings::Settings;
use crate::providers::Model;
use crate::providers::chat::{Call, Prompt};
use crate::providers::fault::Fault;

const JUDGE: &str = "Adjudicator";
const SYNTHESIZER: &str = "Synthesizer";

/// A model's reply or its fault, unless the debate cannot go on.
type Reply = Result<Result<String, Fault>, Failure>;

pub struct Floor<'a> {
    pub plan: &'a Plan,
    pub log: &'a dyn Log,
    settings: &'a Settings,
    budget: &'a Mutex<Budget>,
    tokens: u32,
    started: Instant,
    round_started: Mutex<Instant>,
    /// The models whose last call failed.
    failing: Mutex<HashSet<String>>,
}

impl<'a> Floor<'a> {
    pub fn new(
        plan: &'a Plan,
        log: &'a dyn Log,
        settings: &'a Settings,
        budget: &'a Mutex<Budget>,
        tokens: u32,
    ) -> Self {
        let started = Instant::now();
        Self {
            plan,
            log,
            settings,
            budget,
            tokens,
            started,
            round_started: started.into(),
            failing: Mutex::default(),
        }
    }

    async fn ask(&self, name: &str, model: &Model, prompt: &Prompt, on_text: impl Fn(&str)) -> Reply {
        let hold =
            self.budget.lock().hold(Quote::new(model.price, prompt), self.tokens).ok_or(Failure::Cost)?;
        // Until it answers, so that a call which is dropped as too slow counts too.
        self.failing.lock().insert(model.id.clone());
        let call = self.settings.call(model, prompt, hold.tokens);
        let completion = Call { key: self.plan.key.as_ref(), ..call }.complete(on_text).await;
        self.budget.lock().settle(hold, name, completion.bill);
        if completion.text.is_ok() {
            self.failing.lock().remove(&model.id);
        }
        Ok(completion.text)
    }

    /// Asks every seat, and replaces the `answers` of those that give one.
    pub async fn round(
        &self,
        (round, claim): (u32, Option<&str>),
        answers: &mut Answers,
        in_turn: bool,
        prompt_for: impl Fn(usize, &Answers) -> Prompt,
    ) -> Result<(), Failure> {
        self.log.push(Event::RoundStarted { round, claim: claim.map(str::to_owned) });
        let (began, seats) = (Instant::now(), self.plan.seats.len());
        *self.round_started.lock() = began;
        let mut tally = Tally::new(seats, self.settings.quorum, self.settings.grace);
        let mut waiting: Vec<_> = (0..seats).collect();
        let mut calls = FuturesUnordered::new();
        while let Some(&next) = waiting.first() {
            if calls.is_empty() {
                let asked = if in_turn { next..next + 1 } else { 0..seats };
                calls.extend(asked.map(|seat| self.hear(seat, prompt_for(seat, answers))));
            }
            let heard = match tally.cutoff().filter(|_| !in_turn) {
                Some(cutoff) => timeout_at(began + cutoff, calls.next()).await.ok().flatten(),
                None => calls.next().await,
            };
            let Some((seat, heard)) = heard else { break };
            waiting.retain(|&other| other != seat);
            match heard? {
                Ok(answer) => {
                    tally.on_answer(began.elapsed());
                    answers[seat] = Some(answer.clone());
                    self.log.push(Event::Answered { seat, answer });
                }
                Err(fault) => {
                    tally.on_fault(fault);
                    self.log.push(Event::Skipped { seat, fault });
                }
            }
        }
        waiting.into_iter().for_each(|seat| self.log.push(Event::Skipped { seat, fault: Fault::Slow }));
        tally.result()?;
        self.log.push(Event::RoundEnded);
        Ok(())
    }

    async fn hear(&self, seat: usize, prompt: Prompt) -> (usize, Result<Result<Answer, Fault>, Failure>) {
        self.log.push(Event::Asked { seat });
        let on_text = |text: &str| {
            if matches!(self.plan.format, Format::Dialectic) {
                self.log.push(Event::Wrote { seat, text: text.to_owned() });
            }
        };
        let member = &self.plan.seats[seat];
        let read = if prompt.shape.is_some() { reading::answer } else { reading::prose };
        let reply = self.ask(&member.name, &member.model, &prompt, on_text).await;
        (seat, reply.map(|reply| reply.map(|text| read(&text))))
    }

    /// The model that holds an office, and a debater's to stand in for it, with one that works first.
    fn officers(&self, holder: &'a Arc<Model>) -> Vec<&'a Arc<Model>> {
        let failing = self.failing.lock();
        let mut debaters = self.plan.seats.iter().map(|seat| &seat.model);
        match debaters.find(|model| model.id != holder.id && !failing.contains(&model.id)) {
            Some(stand_in) if failing.contains(&holder.id) => vec![stand_in, holder],
            Some(stand_in) => vec![holder, stand_in],
            None => vec![holder],
        }
    }

    /// `None` if no judge answers, or if its answer would leave too little for the `verdict`.
    pub async fn consult(&self, prompt: &Prompt, verdict: Option<Quote>) -> Option<String> {
        for model in self.officers(&self.plan.judge) {
            let calls = verdict.into_iter().chain([Quote::new(model.price, prompt)]);
            let is_affordable = self.budget.lock().affords(calls, self.tokens);
            if is_affordable && let Ok(Ok(reply)) = self.ask(JUDGE, model, prompt, |_| ()).await {
                return Some(reply);
            }
        }
        None
    }

    /// A verdict in prose is logged as it is written, and once it has begun nobody can stand in.
    pub async fn conclude(&self, stop: Stop, prompt: &Prompt) -> Result<(), Failure> {
        self.log.push(Event::Closing(stop));
        let has_begun = Mutex::new(false);
        let on_text = |text: &str| {
            if prompt.shape.is_none() {
                *has_begun.lock() = true;
                self.log.push(Event::Concluded(text.to_owned()));
            }
        };
        let mut failure = Failure::Cost;
        for model in self.officers(&self.plan.synthesizer) {
            match self.ask(SYNTHESIZER, model, prompt, on_text).await {
                Ok(Ok(reply)) => {
                    self.log.push(Event::Synthesized(match prompt.shape {
                        Some(_) => reading::verdict(&reply),
                        None => Verdict { text: reply, ..Default::default() },
                    }));
                    return Ok(());
                }
                Ok(Err(fault)) => failure = Failure::NoVerdict(fault),
                Err(_) => {}
            }
            if *has_begun.lock() {
                break;
            }
        }
        Err(failure)
    }

    pub fn quote_verdict(&self, prompt: &Prompt) -> Quote {
        Quote::new(self.plan.synthesizer.price, prompt)
    }

    /// Why no round should follow, if none should. `next` gives its prompts.
    pub fn stop(
        &self,
        rounds_done: u32,
        is_settled: bool,
        next: impl Fn(usize) -> Prompt,
        verdict: Quote,
    ) -> Option<Stop> {
        let seats = self.plan.seats.iter().enumerate();
        let calls = seats.map(|(place, seat)| Quote::new(seat.model.price, &next(place)));
        // The judge reads about as much as a debater.
        let calls = calls.chain([Quote::new(self.plan.judge.price, &next(0)), verdict]);
        let last_round = self.round_started.lock().elapsed();
        let affords_another = self.budget.lock().affords(calls, self.tokens);
        Standing { rounds_done, is_settled, elapsed: self.started.elapsed(), last_round, affords_another }
            .stop(&self.plan.caps)
    }
}
