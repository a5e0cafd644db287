//! What a session's use costs, and how much use a sum of money allows.

use std::time::Duration;

use super::terms::FAIR_MEGABYTES_A_MINUTE;
use super::{MEGABYTE, Model, Rates};
use crate::money::{Amount, Usd};

const MINUTE_MILLIS: u64 = 60_000;

#[derive(Clone, Copy, Debug)]
pub struct Tariff {
    pub model: Model,
    pub rates: Rates,
    /// What is owed before any use: the price of a target's route.
    pub base: Usd,
}

/// A price for so many units.
#[derive(Clone, Copy)]
struct UnitPrice(Usd, u64);

impl UnitPrice {
    fn of(self, count: u64) -> Usd {
        self.0.times(count.into(), self.1.into()).unwrap_or(Usd::dollars(u32::MAX))
    }

    /// The most units that `budget` pays for.
    fn within(self, budget: Usd) -> u64 {
        let Some(wholes) = budget.attos().checked_div(self.0.attos()) else { return u64::MAX };
        let (rest, price) = (Amount::new(budget.attos() % self.0.attos()), Amount::new(self.0.attos()));
        let part = Amount::new(self.1.into()).scaled(rest, price).units();
        wholes.saturating_mul(self.1.into()).saturating_add(part).try_into().unwrap_or(u64::MAX)
    }
}

impl Tariff {
    fn time(&self) -> UnitPrice {
        UnitPrice(self.rates.minute, MINUTE_MILLIS)
    }

    /// Under `time`, data counts as the minutes of which it is the fair use. Or a day's data could be moved for the
    /// price of a minute.
    fn data(&self) -> UnitPrice {
        match self.model {
            Model::Time => UnitPrice(self.rates.minute, FAIR_MEGABYTES_A_MINUTE * MEGABYTE),
            Model::Hybrid | Model::Data => UnitPrice(self.rates.megabyte, MEGABYTE),
        }
    }

    fn time_cost(&self, elapsed: Duration) -> Usd {
        self.time().of(elapsed.as_millis() as u64)
    }

    pub fn cost(&self, elapsed: Duration, bytes: u64) -> Usd {
        let (time, data) = (self.time_cost(elapsed), self.data().of(bytes));
        self.base.plus(if self.model == Model::Time { time.max(data) } else { time.plus(data) })
    }

    /// What `budget` leaves for one kind of use, once the other has cost `other`.
    fn rest(&self, budget: Usd, other: Usd) -> Usd {
        let other = if self.model == Model::Time { Usd::ZERO } else { other };
        budget.minus(self.base.plus(other)).unwrap_or_default()
    }

    /// How many bytes in all `budget` pays for, at this time.
    pub fn bytes_within(&self, budget: Usd, elapsed: Duration) -> u64 {
        self.data().within(self.rest(budget, self.time_cost(elapsed)))
    }

    /// How much time in all `budget` pays for, with these bytes.
    pub fn time_within(&self, budget: Usd, bytes: u64) -> Duration {
        Duration::from_millis(self.time().within(self.rest(budget, self.data().of(bytes))))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::session::SessionsConfig;

    fn tariff(model: Model, base_micros: u64) -> Tariff {
        Tariff { model, rates: SessionsConfig::default().rates(model), base: Usd::micros(base_micros) }
    }

    #[test]
    fn each_model_bills_its_own_kind_of_use() {
        for (model, base, seconds, megabytes, cost) in [
            (Model::Hybrid, 0, 120, 30, "0.004"),
            (Model::Hybrid, 500, 0, 1, "0.0006"),
            (Model::Time, 0, 60, 5, "0.001"),
            (Model::Time, 0, 60, 15, "0.0015"),
            (Model::Data, 0, 9999, 3, "0.00036"),
        ] {
            let used = tariff(model, base).cost(Duration::from_secs(seconds), megabytes * MEGABYTE);
            assert_eq!(used.to_string(), cost);
        }
    }

    #[test]
    fn a_budget_allows_all_the_use_that_it_pays_for_and_no_more() {
        let rng = &mut StdRng::seed_from_u64(0);
        for round in 0..10_000 {
            let tariff =
                tariff([Model::Hybrid, Model::Time, Model::Data][round % 3], rng.random_range(0..900));
            let (elapsed, bytes) =
                (Duration::from_millis(rng.random_range(0..1 << 32)), rng.random_range(0..1 << 40));
            let budget = tariff.cost(elapsed, bytes).plus(Usd::micros(rng.random_range(0..3000)));
            let most = tariff.bytes_within(budget, elapsed);
            assert!(most >= bytes && tariff.cost(elapsed, most) <= budget, "round {round}");
            assert!(tariff.cost(elapsed, most + 1) > budget, "round {round}");
            let longest = tariff.time_within(budget, bytes);
            assert!(longest >= elapsed && tariff.cost(longest, bytes) <= budget, "round {round}");
        }
    }
}
