//! The debate engine: it runs a plan against real models, and appends what happens to a log.
//!
//! `budget` and `rules` decide, `floor` does the I/O, and `formats` puts the steps in order.

mod budget;
pub mod event;
mod floor;
mod formats;
pub mod plan;
mod prompts;
pub mod reading;
mod rules;
pub mod settings;
mod shapes;
pub mod story;

use std::time::Duration;

use parking_lot::Mutex;
use tollmesh_core::money::Usd;

pub use self::budget::usual_cost;
use self::budget::{Budget, Quote};
use self::event::{Event, Failure, Kind, Log, Spending};
use self::floor::Floor;
use self::plan::{Caps, Cast, Format, Plan};
use self::prompts::Brief;
use self::settings::{SEATS_MIN, Settings};
use crate::providers::chat::{Call, Prompt};
use crate::providers::{Catalogue, Model, search};

/// How many models sit when neither the caller nor the config says which.
const SEATS_USUAL_MAX: usize = 5;
/// For a single call that a caller waits on.
const ERRAND_PATIENCE: Duration = Duration::from_secs(20);
const ERRAND_TOKENS: u32 = 160;

pub struct Engine {
    pub catalogue: Catalogue,
    pub settings: Settings,
}

impl Engine {
    /// The config's panel, of `seats` if that is given, among the models that are `allowed`. Models sit more
    /// than once if there are too few. `None` if there are none.
    pub fn cast(&self, seats: Option<usize>, allowed: impl Fn(&Model) -> bool) -> Option<Cast> {
        let find = |id: &String| self.catalogue.choose(id, 0).filter(|model| allowed(model));
        let mut pool: Vec<_> = self.settings.panel.iter().filter_map(find).collect();
        let named = pool.len();
        let mut others: Vec<_> = self.catalogue.usable().filter(|model| allowed(model)).collect();
        others.retain(|model| !pool.iter().any(|named| named.id == model.id));
        // One from each provider first, since models of one maker tend to share their mistakes.
        let rank = |place: usize| {
            others[..place].iter().filter(|model| model.provider.name == others[place].provider.name).count()
        };
        let mut places: Vec<_> = (0..others.len()).collect();
        places.sort_by_cached_key(|&place| rank(place));
        pool.extend(places.into_iter().map(|place| others[place].clone()));

        let usual = if named > 0 { named } else { pool.len().min(SEATS_USUAL_MAX) };
        let first = pool.first()?;
        let office = |id: &Option<String>| id.as_ref().and_then(find).unwrap_or_else(|| first.clone());
        Some(Cast {
            debaters: pool.iter().cycle().take(seats.unwrap_or(usual).max(SEATS_MIN)).cloned().collect(),
            judge: office(&self.settings.judge),
            synthesizer: office(&self.settings.synthesizer),
        })
    }

    /// For a caller that sets none.
    pub fn caps(&self) -> Caps {
        Caps {
            rounds: self.settings.rounds,
            time: self.settings.timeout * 2 / 3,
            cost: self.settings.max_cost,
        }
    }

    /// Lowers the plan's cost cap to the most that `runs` runs of it can use, since all of that is
    /// reserved. `None` if the cap is too low for the shortest debate.
    pub fn prepare(&self, mut plan: Plan, runs: u32) -> Option<Debate> {
        let most = budget::most_cost(&plan, self.settings.answer_tokens).times(runs.into(), 1)?;
        plan.caps.cost = plan.caps.cost.min(most);
        let budget = Budget::new(plan.caps.cost);
        budget.answer_tokens(&plan, self.settings.answer_tokens)?;
        Some(Debate { plan, budget: budget.into() })
    }

    /// Runs it to its verdict. Run again, it has what is left of its cost cap.
    pub async fn run(&self, debate: &Debate, log: &dyn Log) -> Result<(), Failure> {
        let Debate { plan, budget } = debate;
        let tokens = budget.lock().answer_tokens(plan, self.settings.answer_tokens).ok_or(Failure::Cost)?;
        let floor = Floor::new(plan, log, &self.settings, budget, tokens);
        let steps = async {
            let mut brief = Brief { plan, sources: Vec::new(), tokens };
            if let Some(searcher) = &plan.searcher {
                let query = search::query_for(&plan.question);
                let found = searcher.search(&query).await;
                if let Ok(sources) = &found {
                    budget.lock().pay_for_search(searcher.price);
                    brief.sources.clone_from(sources);
                }
                log.push(Event::Searched { service: searcher.service, query, found });
            }
            match &plan.format {
                Format::Panel(panel) => formats::panel(&floor, &brief, panel).await,
                Format::Claims(mode) => formats::claims(&floor, &brief, *mode).await,
                Format::Dialectic => formats::dialectic(&floor, &brief).await,
            }
        };
        tokio::time::timeout(self.settings.timeout, steps).await.unwrap_or(Err(Failure::Timeout))
    }

    pub async fn classify(&self, judge: &Model, question: &str) -> Kind {
        let reply = self.errand(judge, &prompts::classification(question), self.settings.max_cost).await;
        reply.map_or(Kind::General, |reply| reading::kind(&reply))
    }

    /// By the cheapest model. `None` if that fails, or could cost more than `cap`.
    pub async fn summarise(&self, verdict: &str, cap: Usd) -> Option<String> {
        let model = self.catalogue.usable().min_by_key(|model| model.price)?;
        Some(reading::prose(&self.errand(model, &prompts::summary(verdict), cap).await?).text)
    }

    async fn errand(&self, model: &Model, prompt: &Prompt, cap: Usd) -> Option<String> {
        let tokens = ERRAND_TOKENS.min(self.settings.answer_tokens);
        (Quote::new(model.price, prompt).at_most(tokens) <= cap).then_some(())?;
        let call = self.settings.call(model, prompt, tokens);
        Call { patience: call.patience.min(ERRAND_PATIENCE), ..call }.complete(|_| ()).await.text.ok()
    }
}

/// A plan that fits its cost cap, and what has been spent on it.
pub struct Debate {
    pub plan: Plan,
    budget: Mutex<Budget>,
}

impl Debate {
    pub fn spent(&self) -> Spending {
        self.budget.lock().spent.clone()
    }
}
