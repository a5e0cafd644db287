//! Keeps a debate under its cost cap, and estimates what a plan will cost.
//!
//! Before each call, the most that it can cost is held. The unused part is released when the provider reports
//! the call's usage. If it never does, the whole hold stays counted against the cap, and an estimate is charged.

use tollmesh_core::metering::TokenUsage;
use tollmesh_core::money::Usd;

use super::event::Spending;
use super::plan::{DIALECTIC_ROUNDS, DebatePlan, Format};
use super::schemas::DISPUTES_MAX;
use crate::providers::chat::BilledUsage;
use crate::providers::message::Prompt;
use crate::providers::model::Price;

/// A call is not made if the budget leaves it fewer tokens than this.
const TOKENS_MIN: u32 = 16;
/// A debate is not started if the budget leaves each answer fewer tokens than this.
const ANSWER_TOKENS_MIN: u32 = 64;
/// Answers are shortened to as few tokens as this if that pays for a second round.
const ANSWER_TOKENS_TWO_ROUNDS_MIN: u32 = 200;
/// The size of a prompt's instructions and schema, as [`tokens_at_most`] counts it.
const INSTRUCTION_TOKENS: u64 = 900;
/// The size of five search results, counted in the same way.
const SOURCES_TOKENS: u64 = 1600;
/// The tokens that a provider adds around the messages of a call.
const FRAMING_TOKENS: u64 = 32;

/// Estimates the tokens in `text`. We do not have each model's tokenizer, so the estimate is deliberately
/// high: about twice the real count for English.
fn tokens_at_most(text: &str) -> u64 {
    let halves = text.bytes().map(|byte| if byte.is_ascii_lowercase() || byte == b' ' { 1 } else { 2 });
    halves.sum::<u64>().div_ceil(2)
}

/// What is needed to bound a call's cost before it is made.
#[derive(Clone, Copy)]
pub struct CallEstimate {
    price: Price,
    prompt_tokens: u64,
}

impl CallEstimate {
    pub fn new(price: Price, prompt: &Prompt) -> Self {
        let schema = prompt.output.as_ref().map(|output| output.schema.to_string()).unwrap_or_default();
        let parts = [&prompt.system, &prompt.user, &schema].map(|text| tokens_at_most(text));
        Self { price, prompt_tokens: FRAMING_TOKENS + parts.iter().sum::<u64>() }
    }

    /// Returns the estimate for the same call after `answers` more answers, of `tokens` each, are added to
    /// its prompt.
    pub fn with_answers(self, answers: usize, tokens: u32) -> Self {
        Self { prompt_tokens: self.prompt_tokens + answers as u64 * u64::from(tokens) * 5 / 2, ..self }
    }

    /// The most that the call can cost if its answer is limited to `tokens`.
    pub fn max_cost(self, tokens: u32) -> Usd {
        self.price.of(TokenUsage { prompt_tokens: self.prompt_tokens, completion_tokens: tokens.into() })
    }
}

/// Money set aside for one call. A hold that is dropped without being settled stays counted against the cap.
pub struct BudgetHold {
    pub tokens: u32,
    price: Price,
    amount: Usd,
}

pub struct Budget {
    cap: Usd,
    /// The reported cost of the settled calls, plus the most that all other calls can have cost.
    exposure: Usd,
    pub spent: Spending,
}

impl Budget {
    pub fn new(cap: Usd) -> Self {
        Self { cap, exposure: Usd::ZERO, spent: Spending::default() }
    }

    pub fn left(&self) -> Usd {
        self.cap.minus(self.exposure).unwrap_or_default()
    }

    pub fn affords(&self, calls: impl IntoIterator<Item = CallEstimate>, tokens: u32) -> bool {
        calls.into_iter().map(|call| call.max_cost(tokens)).fold(Usd::ZERO, Usd::plus) <= self.left()
    }

    /// Holds the money for a call, with as many of the `wanted` tokens as the cap allows. Returns `None` if
    /// that is too few.
    pub fn hold(&mut self, call: CallEstimate, wanted: u32) -> Option<BudgetHold> {
        let tokens = largest_fitting(TOKENS_MIN.min(wanted), wanted, |tokens| self.affords([call], tokens))?;
        let amount = call.max_cost(tokens);
        self.exposure = self.exposure.plus(amount);
        Some(BudgetHold { tokens, price: call.price, amount })
    }

    /// Charges a call, and records its usage under `name`. The hold is replaced by the real cost, if that is known.
    pub fn settle(&mut self, hold: BudgetHold, name: &str, billed_usage: BilledUsage) {
        let (usage, cost, exposure) = match billed_usage {
            BilledUsage::Nothing => (None, Usd::ZERO, Usd::ZERO),
            BilledUsage::Estimated(usage) => {
                (Some(usage), hold.price.of(usage).min(hold.amount), hold.amount)
            }
            BilledUsage::Reported(usage, cost) => {
                let cost = cost.unwrap_or_else(|| hold.price.of(usage));
                (Some(usage), cost, cost)
            }
        };
        if let Some(usage) = usage {
            let total = self.spent.usage.entry(name.to_owned()).or_default();
            total.prompt_tokens += usage.prompt_tokens;
            total.completion_tokens += usage.completion_tokens;
        }
        self.spent.models = self.spent.models.plus(cost);
        self.exposure = self.exposure.minus(hold.amount).expect("it was held").plus(exposure);
    }

    pub fn pay_for_search(&mut self, price: Usd) {
        self.spent.search = self.spent.search.plus(price);
        self.exposure = self.exposure.plus(price);
    }

    /// Chooses the token limit of each answer, up to `wanted`. Returns `None` if even the shortest debate
    /// does not fit the budget.
    pub fn answer_tokens(&self, plan: &DebatePlan, wanted: u32) -> Option<u32> {
        let within = |rounds, tokens_min: u32| {
            largest_fitting(tokens_min.min(wanted), wanted, |tokens| {
                cost_bound(plan, rounds, tokens) <= self.left()
            })
        };
        match plan.format {
            Format::Dialectic => within(DIALECTIC_ROUNDS, ANSWER_TOKENS_MIN),
            Format::Panel(_) | Format::Claims(_) => {
                within(plan.caps.rounds.clamp(1, 2), ANSWER_TOKENS_TWO_ROUNDS_MIN)
                    .or_else(|| within(1, ANSWER_TOKENS_MIN))
            }
        }
    }
}

/// Estimates the cost of the debaters, of the judge and of the synthesizer, in that order. It assumes that
/// all rounds are run, that answers use half of their tokens, and that the text is English.
pub fn typical_cost(plan: &DebatePlan, answer_tokens: u32) -> [Usd; 3] {
    let (debater_count, written) = (plan.debaters.len() as u64, u64::from(answer_tokens / 2));
    let asked = (INSTRUCTION_TOKENS + tokens_at_most(&plan.question)) / 2;
    let call = |price: Price, answers: u64, completion_tokens| {
        price.of(TokenUsage { prompt_tokens: asked + answers * written, completion_tokens })
    };
    let rounds = || (0..plan.caps.rounds).map(|round| if round == 0 { 0 } else { debater_count });
    let debaters = rounds()
        .flat_map(|read| plan.debaters.iter().map(move |debater| call(debater.model.price, read, written)));
    // The judge scores every round, and also classifies at the start and grades at the end. Its answers are
    // short.
    let judge = rounds()
        .map(|_| debater_count)
        .chain([0, debater_count])
        .map(|read| call(plan.judge.price, read, written / 5));
    [
        debaters.fold(Usd::ZERO, Usd::plus),
        judge.fold(Usd::ZERO, Usd::plus),
        call(plan.synthesizer.price, debater_count, written),
    ]
}

/// The budget that is enough for a debate to run all its rounds.
pub fn max_debate_cost(plan: &DebatePlan, tokens: u32) -> Usd {
    let rounds = match &plan.format {
        // The cost of one extra round covers classifying and grading.
        Format::Panel(panel) => plan.caps.rounds + u32::from(panel.is_graded),
        Format::Claims(_) => 1 + plan.caps.rounds * DISPUTES_MAX as u32,
        Format::Dialectic => DIALECTIC_ROUNDS,
    };
    cost_bound(plan, rounds, tokens)
}

/// Estimates the most that `rounds` rounds, their judging and the verdict can cost.
fn cost_bound(plan: &DebatePlan, rounds: u32, tokens: u32) -> Usd {
    let context = plan.context.iter().map(|(asked, said)| tokens_at_most(asked) + tokens_at_most(said));
    let sources = plan.searcher.as_ref().map_or(0, |_| SOURCES_TOKENS);
    let prompt_tokens = INSTRUCTION_TOKENS
        + tokens_at_most(&plan.question)
        + tokens_at_most(&plan.instructions)
        + context.sum::<u64>()
        + sources;
    let call =
        |price, answers| CallEstimate { price, prompt_tokens }.with_answers(answers, tokens).max_cost(tokens);
    let (debater_count, is_dialectic) = (plan.debaters.len(), matches!(plan.format, Format::Dialectic));

    let mut cost = plan.searcher.as_ref().map_or(Usd::ZERO, |searcher| searcher.price);
    for round in 1..=rounds {
        let read = if round == 1 { 0 } else { debater_count };
        cost = plan.debaters.iter().map(|debater| call(debater.model.price, read)).fold(cost, Usd::plus);
        if !is_dialectic {
            cost = cost.plus(call(plan.judge.price, debater_count));
        }
    }
    cost.plus(call(plan.synthesizer.price, if is_dialectic { 2 * debater_count } else { debater_count }))
}

/// Finds the largest number from `low` to `high` that `fits`, by binary search. If a number fits, all lower
/// ones must fit too.
fn largest_fitting(mut low: u32, mut high: u32, fits: impl Fn(u32) -> bool) -> Option<u32> {
    if !fits(low) {
        return None;
    }
    while low < high {
        let middle = low + (high - low).div_ceil(2);
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    Some(low)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn no_order_of_calls_and_reports_passes_the_cap() {
        let mut rng = StdRng::seed_from_u64(7);
        for _ in 0..300 {
            let cap = Usd::micros(rng.random_range(0..100_000));
            let (mut budget, mut open) = (Budget::new(cap), Vec::new());
            let mut billed = Usd::ZERO;
            for _ in 0..60 {
                let [input, output] = [(); 2].map(|()| Usd::micros(rng.random_range(0..20_000_000)));
                let call =
                    CallEstimate { price: Price { input, output }, prompt_tokens: rng.random_range(1..3000) };
                open.extend(budget.hold(call, rng.random_range(1..2000)).map(|hold| (hold, call)));
                while !open.is_empty() && rng.random_bool(0.5) {
                    let (hold, call) = open.swap_remove(rng.random_range(0..open.len()));
                    let usage = TokenUsage {
                        prompt_tokens: rng.random_range(0..=call.prompt_tokens),
                        completion_tokens: rng.random_range(0..=hold.tokens).into(),
                    };
                    let billed_usage = [
                        BilledUsage::Nothing,
                        BilledUsage::Estimated(usage),
                        BilledUsage::Reported(usage, None),
                    ][rng.random_range(0..3)];
                    let cost =
                        if billed_usage == BilledUsage::Nothing { Usd::ZERO } else { call.price.of(usage) };
                    billed = billed.plus(cost);
                    budget.settle(hold, "seat", billed_usage);
                }
            }
            assert!(billed <= cap, "{billed} > {cap}");
            assert_eq!(budget.spent.total(), billed);
        }
    }

    #[test]
    fn a_call_gets_the_tokens_that_are_left() {
        let price = Price { input: Usd::dollars(1), output: Usd::dollars(10) };
        let (mut budget, call) = (Budget::new(Usd::micros(2000)), CallEstimate { price, prompt_tokens: 500 });
        assert_eq!(budget.hold(call, 1000).map(|hold| hold.tokens), Some(150));
        assert!(budget.hold(call, 1000).is_none());
    }
}
