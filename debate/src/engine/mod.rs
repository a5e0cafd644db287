//! The debate engine: it runs a [`DebatePlan`] against real models, and reports each step as an [`Event`].
//!
//! It knows nothing of HTTP, dialects or accounts, and never lets a debate spend more than its cost cap.
//! `formats` puts the steps in order, `budget` and `rules` make the decisions without any I/O, and
//! `model_caller` makes the calls. `prompts` and `schemas` say what a model is asked, and `parse` reads its
//! answer.

mod budget;
pub mod event;
mod formats;
mod metered_call;
mod model_caller;
pub mod parse;
pub mod plan;
pub mod progress;
mod prompts;
mod rules;
mod schemas;
pub mod settings;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tollmesh_core::money::Usd;

use self::budget::{Budget, CallEstimate};
use self::event::{DebateError, Event, EventSink, Spending};
use self::model_caller::ModelCaller;
use self::plan::{Caps, DebatePlan, Format, ModelSelection};
use self::prompts::PromptBuilder;
use self::settings::{DEBATERS_MIN, EngineSettings};
use crate::providers::catalogue::Catalogue;
use crate::providers::chat::ChatCall;
use crate::providers::message::Prompt;
use crate::providers::model::Model;
use crate::providers::search;

pub use self::budget::typical_cost;

/// The most debaters that are chosen when neither the caller nor the config names any.
const DEFAULT_DEBATERS_MAX: usize = 5;
/// The limit for a call outside any debate, such as a summary. It is low because a caller is waiting.
const SINGLE_CALL_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Engine {
    pub catalogue: Catalogue,
    pub settings: EngineSettings,
}

impl Engine {
    /// Chooses the models for a debate from those that are `allowed`, starting with the config's panel.
    /// `debaters` overrides their number. If there are too few models, some debate more than once. Returns
    /// `None` if there are none.
    pub fn select_models(
        &self,
        debaters: Option<usize>,
        allowed: impl Fn(&Model) -> bool,
    ) -> Option<ModelSelection> {
        let find = |id: &String| self.catalogue.choose(id, 0).filter(|model| allowed(model));
        let mut pool: Vec<_> = self.settings.panel.iter().filter_map(find).collect();
        let named = pool.len();
        let mut others: Vec<_> = self.catalogue.usable().filter(|model| allowed(model)).collect();
        others.retain(|model| !pool.iter().any(|named| named.id == model.id));
        // Take one model from each provider first, because models of one vendor tend to make the same
        // mistakes.
        let rank = |position: usize| {
            others[..position]
                .iter()
                .filter(|model| model.provider.name == others[position].provider.name)
                .count()
        };
        let mut positions: Vec<_> = (0..others.len()).collect();
        positions.sort_by_cached_key(|&position| rank(position));
        pool.extend(positions.into_iter().map(|position| others[position].clone()));

        let default = if named > 0 { named } else { pool.len().min(DEFAULT_DEBATERS_MAX) };
        let first = pool.first()?;
        let role = |id: &Option<String>| id.as_ref().and_then(find).unwrap_or_else(|| first.clone());
        Some(ModelSelection {
            debaters: pool
                .iter()
                .cycle()
                .take(debaters.unwrap_or(default).max(DEBATERS_MIN))
                .cloned()
                .collect(),
            judge: role(&self.settings.judge),
            synthesizer: role(&self.settings.synthesizer),
        })
    }

    /// The caps of a debate whose caller sets none. Rounds get two thirds of the time, and the rest is kept
    /// for the verdict.
    pub fn default_caps(&self) -> Caps {
        Caps {
            rounds: self.settings.rounds,
            time: self.settings.timeout * 2 / 3,
            cost: self.settings.max_cost,
        }
    }

    /// Gives a plan its budget. The cost cap is lowered to the most that `runs` runs of the plan can cost,
    /// because the whole cap will be reserved from the caller's balance. Returns `None` if the cap is too low
    /// for even the shortest debate.
    pub fn prepare(&self, mut plan: DebatePlan, runs: u32) -> Option<Debate> {
        let max = budget::max_debate_cost(&plan, self.settings.answer_tokens).times(runs.into(), 1)?;
        plan.caps.cost = plan.caps.cost.min(max);
        let budget = Budget::new(plan.caps.cost);
        budget.answer_tokens(&plan, self.settings.answer_tokens)?;
        Some(Debate { plan, budget: budget.into() })
    }

    /// Runs a debate until its verdict. A second run of the same debate has only what the first left of the
    /// budget.
    pub async fn run(&self, debate: &Debate, sink: &dyn EventSink) -> Result<(), DebateError> {
        let Debate { plan, budget } = debate;
        let tokens =
            budget.lock().answer_tokens(plan, self.settings.answer_tokens).ok_or(DebateError::Cost)?;
        let caller = ModelCaller::new(plan, sink, &self.settings, budget, tokens);
        let steps = async {
            let mut builder = PromptBuilder { plan, sources: Vec::new(), tokens };
            if let Some(searcher) = &plan.searcher {
                let query = search::query_for(&plan.question);
                let found = searcher.search(&query).await;
                if let Ok(sources) = &found {
                    budget.lock().pay_for_search(searcher.price);
                    builder.sources.clone_from(sources);
                }
                sink.emit(Event::Searched { service: searcher.service, query, found });
            }
            match &plan.format {
                Format::Panel(panel) => formats::panel(&caller, &builder, panel).await,
                Format::Claims(mode) => formats::claims(&caller, &builder, *mode).await,
                Format::Dialectic => formats::dialectic(&caller, &builder).await,
            }
        };
        tokio::time::timeout(self.settings.timeout, steps).await.unwrap_or(Err(DebateError::Timeout))
    }

    /// Prepares a call that asks `judge` what type of question this is. Read its reply with [`parse::question_type`].
    pub fn classification(&self, judge: Arc<Model>, question: &str) -> SingleCall {
        self.single_call(judge, prompts::classification(question), self.settings.max_cost)
    }

    /// Prepares a call in which the cheapest model summarises a verdict, for at most `cap`.
    pub fn summary(&self, verdict: &str, cap: Usd) -> Option<SingleCall> {
        let model = self.catalogue.usable().min_by_key(|model| model.price)?;
        Some(self.single_call(model.clone(), prompts::summary(verdict), cap))
    }

    fn single_call(&self, model: Arc<Model>, prompt: Prompt, cap: Usd) -> SingleCall {
        let max_cost = CallEstimate::new(model.price, &prompt).max_cost(self.settings.answer_tokens).min(cap);
        SingleCall { model, prompt, max_cost }
    }

    /// Returns the reply, or `None` if the call failed, and what the call cost.
    pub async fn run_single(self: Arc<Self>, single: SingleCall) -> (Option<String>, Usd) {
        // The limit is that of a debate's answer, because a model that thinks needs room before even a short reply.
        let call = self.settings.call(&single.model, &single.prompt, self.settings.answer_tokens);
        let call = ChatCall { timeout: call.timeout.min(SINGLE_CALL_TIMEOUT), ..call };
        let budget = Mutex::new(Budget::new(single.max_cost));
        let reply = metered_call::ask(&budget, &single.model.id, call, None).await;
        (reply.ok().and_then(Result::ok), budget.into_inner().spent.total())
    }
}

/// A call to one model outside any debate.
pub struct SingleCall {
    model: Arc<Model>,
    prompt: Prompt,
    pub max_cost: Usd,
}

/// A plan that is known to fit its cost cap, together with its budget.
pub struct Debate {
    pub plan: DebatePlan,
    budget: Mutex<Budget>,
}

impl Debate {
    pub fn spent(&self) -> Spending {
        self.budget.lock().spent.clone()
    }
}
