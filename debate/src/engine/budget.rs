//! Keeps a debate under its cost cap. Every call is paid for in advance, at the most that it can cost, and
//! the rest comes back when its provider says what it used.

use tollmesh_core::money::Usd;

use super::event::Spending;
use super::plan::{DIALECTIC_ROUNDS, Format, Plan};
use super::shapes::DISPUTES_MAX;
use crate::providers::Price;
use crate::providers::chat::{Bill, Prompt, Usage};

/// With fewer, no call is made.
const TOKENS_MIN: u32 = 16;
/// With fewer for each answer, no debate begins.
const ANSWER_TOKENS_MIN: u32 = 64;
/// Answers are shortened as far as this to make room for a second round.
const ANSWER_TOKENS_FAIR: u32 = 200;
/// A prompt's instructions and schema, and five search results, as `tokens_at_most` counts them.
const INSTRUCTION_TOKENS: u64 = 900;
const SOURCES_TOKENS: u64 = 1600;
const FRAMING_TOKENS: u64 = 32;

/// No tokenizer is at hand, so this errs high: English has about half as many.
fn tokens_at_most(text: &str) -> u64 {
    let halves = text.bytes().map(|byte| if byte.is_ascii_lowercase() || byte == b' ' { 1 } else { 2 });
    halves.sum::<u64>().div_ceil(2)
}

/// A call, as far as its cost goes.
#[derive(Clone, Copy)]
pub struct Quote {
    price: Price,
    prompt_tokens: u64,
}

impl Quote {
    pub fn new(price: Price, prompt: &Prompt) -> Self {
        let schema = prompt.shape.as_ref().map(|shape| shape.schema.to_string()).unwrap_or_default();
        let parts = [&prompt.system, &prompt.user, &schema].map(|text| tokens_at_most(text));
        Self { price, prompt_tokens: FRAMING_TOKENS + parts.iter().sum::<u64>() }
    }

    /// The same call, once that many more answers of `tokens` are quoted in its prompt.
    pub fn quoting(self, answers: usize, tokens: u32) -> Self {
        Self { prompt_tokens: self.prompt_tokens + answers as u64 * u64::from(tokens) * 5 / 2, ..self }
    }

    pub fn at_most(self, tokens: u32) -> Usd {
        self.price.of(Usage { prompt_tokens: self.prompt_tokens, completion_tokens: tokens.into() })
    }
}

/// Money set aside for one call. If it is dropped, it stays counted against the cap.
pub struct Hold {
    pub tokens: u32,
    price: Price,
    amount: Usd,
}

pub struct Budget {
    cap: Usd,
    /// What was reported, and the most that all other calls can have cost.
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

    pub fn affords(&self, calls: impl IntoIterator<Item = Quote>, tokens: u32) -> bool {
        calls.into_iter().map(|call| call.at_most(tokens)).fold(Usd::ZERO, Usd::plus) <= self.left()
    }

    /// For as many of the `wanted` tokens as the cap allows.
    pub fn hold(&mut self, call: Quote, wanted: u32) -> Option<Hold> {
        let tokens = most(TOKENS_MIN.min(wanted), wanted, |tokens| self.affords([call], tokens))?;
        let amount = call.at_most(tokens);
        self.exposure = self.exposure.plus(amount);
        Some(Hold { tokens, price: call.price, amount })
    }

    pub fn settle(&mut self, hold: Hold, name: &str, bill: Bill) {
        let cost = match bill {
            Bill::Unknown => return,
            Bill::Nothing => Usd::ZERO,
            Bill::Reported(usage) => {
                let total = self.spent.usage.entry(name.to_owned()).or_default();
                total.prompt_tokens += usage.prompt_tokens;
                total.completion_tokens += usage.completion_tokens;
                hold.price.of(usage)
            }
        };
        self.spent.models = self.spent.models.plus(cost);
        self.exposure = self.exposure.minus(hold.amount).expect("it was held").plus(cost);
    }

    pub fn pay_for_search(&mut self, price: Usd) {
        self.spent.search = self.spent.search.plus(price);
        self.exposure = self.exposure.plus(price);
    }

    /// The tokens that each answer may have, up to `wanted`. `None` if even the shortest debate does not fit.
    pub fn answer_tokens(&self, plan: &Plan, wanted: u32) -> Option<u32> {
        let within = |rounds, floor: u32| {
            most(floor.min(wanted), wanted, |tokens| outline_cost(plan, rounds, tokens) <= self.left())
        };
        match plan.format {
            Format::Dialectic => within(DIALECTIC_ROUNDS, ANSWER_TOKENS_MIN),
            Format::Panel(_) | Format::Claims(_) => within(plan.caps.rounds.clamp(1, 2), ANSWER_TOKENS_FAIR)
                .or_else(|| within(1, ANSWER_TOKENS_MIN)),
        }
    }
}

/// What the debaters, the judge and the synthesizer cost in all of a plan's rounds, if answers are half as
/// long as they may be and text is English.
pub fn usual_cost(plan: &Plan, answer_tokens: u32) -> [Usd; 3] {
    let (seats, written) = (plan.seats.len() as u64, u64::from(answer_tokens / 2));
    let asked = (INSTRUCTION_TOKENS + tokens_at_most(&plan.question)) / 2;
    let call = |price: Price, answers: u64, completion_tokens| {
        price.of(Usage { prompt_tokens: asked + answers * written, completion_tokens })
    };
    let rounds = || (0..plan.caps.rounds).map(|round| if round == 0 { 0 } else { seats });
    let debaters =
        rounds().flat_map(|read| plan.seats.iter().map(move |seat| call(seat.model.price, read, written)));
    // It classifies first and grades last, and writes little.
    let judge =
        rounds().map(|_| seats).chain([0, seats]).map(|read| call(plan.judge.price, read, written / 5));
    [
        debaters.fold(Usd::ZERO, Usd::plus),
        judge.fold(Usd::ZERO, Usd::plus),
        call(plan.synthesizer.price, seats, written),
    ]
}

/// Enough for a debate that runs to its cap on rounds.
pub fn most_cost(plan: &Plan, tokens: u32) -> Usd {
    let rounds = match &plan.format {
        // One more round's worth pays for classifying and grading.
        Format::Panel(panel) => plan.caps.rounds + u32::from(panel.is_graded),
        Format::Claims(_) => 1 + plan.caps.rounds * DISPUTES_MAX as u32,
        Format::Dialectic => DIALECTIC_ROUNDS,
    };
    outline_cost(plan, rounds, tokens)
}

/// About the most that `rounds` rounds, their judging and a verdict can cost.
fn outline_cost(plan: &Plan, rounds: u32, tokens: u32) -> Usd {
    let context = plan.context.iter().map(|(asked, said)| tokens_at_most(asked) + tokens_at_most(said));
    let sources = plan.searcher.as_ref().map_or(0, |_| SOURCES_TOKENS);
    let prompt_tokens = INSTRUCTION_TOKENS + tokens_at_most(&plan.question) + context.sum::<u64>() + sources;
    let call = |price, answers| Quote { price, prompt_tokens }.quoting(answers, tokens).at_most(tokens);
    let (seats, is_dialectic) = (plan.seats.len(), matches!(plan.format, Format::Dialectic));

    let mut cost = plan.searcher.as_ref().map_or(Usd::ZERO, |searcher| searcher.price);
    for round in 1..=rounds {
        let read = if round == 1 { 0 } else { seats };
        cost = plan.seats.iter().map(|seat| call(seat.model.price, read)).fold(cost, Usd::plus);
        if !is_dialectic {
            cost = cost.plus(call(plan.judge.price, seats));
        }
    }
    cost.plus(call(plan.synthesizer.price, if is_dialectic { 2 * seats } else { seats }))
}

/// The largest number from `low` to `high` that `fits`, given that all below one that fits do.
fn most(mut low: u32, mut high: u32, fits: impl Fn(u32) -> bool) -> Option<u32> {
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
            let (mut billed, mut reported) = (Usd::ZERO, Usd::ZERO);
            for _ in 0..60 {
                let [input, output] = [(); 2].map(|()| Usd::micros(rng.random_range(0..20_000_000)));
                let call = Quote { price: Price { input, output }, prompt_tokens: rng.random_range(1..3000) };
                open.extend(budget.hold(call, rng.random_range(1..2000)).map(|hold| (hold, call)));
                while !open.is_empty() && rng.random_bool(0.5) {
                    let (hold, call) = open.swap_remove(rng.random_range(0..open.len()));
                    let usage = Usage {
                        prompt_tokens: rng.random_range(0..=call.prompt_tokens),
                        completion_tokens: rng.random_range(0..=hold.tokens).into(),
                    };
                    let bill = [Bill::Nothing, Bill::Unknown, Bill::Reported(usage)][rng.random_range(0..3)];
                    let cost = if bill == Bill::Nothing { Usd::ZERO } else { call.price.of(usage) };
                    billed = billed.plus(cost);
                    reported = reported.plus(if bill == Bill::Unknown { Usd::ZERO } else { cost });
                    budget.settle(hold, "seat", bill);
                }
            }
            assert!(billed <= cap, "{billed} > {cap}");
            assert_eq!(budget.spent.total(), reported);
        }
    }

    #[test]
    fn a_call_gets_the_tokens_that_are_left() {
        let price = Price { input: Usd::dollars(1), output: Usd::dollars(10) };
        let (mut budget, call) = (Budget::new(Usd::micros(2000)), Quote { price, prompt_tokens: 500 });
        assert_eq!(budget.hold(call, 1000).map(|hold| hold.tokens), Some(150));
        assert!(budget.hold(call, 1000).is_none());
    }
}
