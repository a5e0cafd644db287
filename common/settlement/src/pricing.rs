//! What is asked for a price on one network, so that the fee for settling it is covered.

use std::sync::atomic::{AtomicU64, Ordering};

use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::reloadable::Reloadable;

/// A fee may be at most this part of a balance, a join or a payout.
pub(crate) const FEE_PARTS: u128 = 20;
/// A fee that varies is asked for in these steps, times a power of ten, so that replicas see one challenge.
const STEP_MICROS: [u64; 6] = [10, 15, 20, 30, 50, 70];
const STEP_DECADES: u32 = 9;

/// What a reload can change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prices {
    pub request: Usd,
    /// If it is set, an offer is the larger of this and the price, and no fee is added.
    pub minimum: Option<Usd>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Quote {
    /// What an ordinary settlement costs now.
    estimate: Usd,
    /// What offers add for it.
    surcharge: Usd,
}

/// What a payment must transfer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Due {
    pub amount: Amount,
    pub usd: Usd,
    /// The most that settling it may cost.
    pub fee_budget: Usd,
}

#[derive(Debug)]
pub(crate) struct Pricing {
    rate: Rate,
    /// What the token in which fees are paid is worth. `None` where fees count as free.
    fee_token: Option<Rate>,
    /// The part of a price that goes to a node, and so cannot pay for a fee.
    node_percent: u64,
    pub prices: Reloadable<Prices>,
    quote: Reloadable<Quote>,
    version: AtomicU64,
}

fn steps() -> impl Iterator<Item = Usd> {
    (0..STEP_DECADES).flat_map(|decade| STEP_MICROS.map(|micros| Usd::micros(micros * 10u64.pow(decade))))
}

/// The lowest step that is an eighth above `estimate`, since a base fee can rise by that much in one block.
fn step_for(estimate: Usd) -> Usd {
    let needed = estimate.times(9, 8).unwrap_or(estimate);
    if estimate == Usd::ZERO { estimate } else { steps().find(|step| *step >= needed).unwrap_or(needed) }
}

impl Pricing {
    /// `fixed_fee` is for a settlement whose cost never changes, such as a facilitator's.
    pub fn new(
        rate: Rate,
        prices: Prices,
        fee_token: Option<Rate>,
        fixed_fee: Usd,
        node_percent: u64,
    ) -> Self {
        let quote = Reloadable::new(Quote { estimate: fixed_fee, surcharge: fixed_fee });
        Self {
            rate,
            fee_token,
            node_percent,
            prices: Reloadable::new(prices),
            quote,
            version: AtomicU64::new(0),
        }
    }

    /// Changes whenever the fee changes offers.
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn estimated_fee(&self) -> Usd {
        self.quote.get().estimate
    }

    /// Offers rise at once. They fall only when the fee is well under a lower step, so that they do not flap.
    pub fn set_estimated_fee(&self, estimate: Usd) {
        let before = self.quote.get().surcharge;
        let surcharge = before.clamp(step_for(estimate), step_for(estimate.times(5, 4).unwrap_or(estimate)));
        self.quote.set(Quote { estimate, surcharge });
        if surcharge != before {
            self.version.fetch_add(1, Ordering::AcqRel);
        }
    }

    /// What this many of the fee token's smallest units are worth.
    pub fn fee_usd(&self, units: u128) -> Usd {
        self.fee_token
            .map_or(Usd::ZERO, |rate| rate.usd(Amount::new(units)).unwrap_or(Usd::dollars(u32::MAX)))
    }

    /// The same, in the asset in which we are paid.
    pub fn fee_amount(&self, units: u128) -> Amount {
        self.rate.amount(self.fee_usd(units)).unwrap_or_default()
    }

    /// How many of the fee token's smallest units a budget buys. `None` where fees count as free.
    pub fn fee_units(&self, budget: Usd) -> Option<u128> {
        Some(self.fee_token?.amount(budget)?.units().saturating_sub(1))
    }

    /// The smallest amount that can be sold with its fee included.
    pub fn least_inclusive(&self) -> Usd {
        self.quote.get().surcharge.times(FEE_PARTS, 1).unwrap_or(Usd::dollars(u32::MAX))
    }

    /// The price itself, with no fee or minimum charge.
    pub fn bare(&self, price: Price) -> Usd {
        match price {
            Price::Request => self.prices.get().request,
            Price::Usd(usd) | Price::Inclusive(usd) => usd,
            Price::AtLeastRequest(usd) => usd.max(self.prices.get().request),
        }
    }

    /// What is asked for `price` now. `None` for an inclusive amount of which the fee would be too large a part.
    pub fn due(&self, price: Price) -> Option<Due> {
        let is_too_small = matches!(price, Price::Inclusive(usd) if usd < self.least_inclusive());
        self.due_with(price, self.quote.get().surcharge).filter(|_| !is_too_small)
    }

    /// What a payment of `paid` is held to. It may answer an offer of another step, from a moment ago or from
    /// another coordinator. Then that step alone must cover the fee, or a payer could choose the lowest one.
    pub fn due_for(&self, price: Price, paid: impl FnOnce() -> Option<Amount>) -> Option<Due> {
        let offered = self.due(price)?;
        let Some(paid) = self.fee_token.and_then(|_| paid()).filter(|paid| *paid != offered.amount) else {
            return Some(offered);
        };
        let answered = steps().find_map(|step| {
            let due = self.due_with(price, step).filter(|due| due.amount == paid)?;
            Some(Due { fee_budget: due.fee_budget.min(step), ..due })
        });
        Some(answered.unwrap_or(offered))
    }

    fn due_with(&self, price: Price, surcharge: Usd) -> Option<Due> {
        let bare = self.bare(price);
        let (usd, fee_budget) = match price {
            Price::Inclusive(usd) => (usd, usd.times(1, FEE_PARTS)?),
            Price::Request | Price::Usd(_) | Price::AtLeastRequest(_) => {
                let usd = self.prices.get().minimum.map_or(bare.plus(surcharge), |minimum| bare.max(minimum));
                (usd, usd.minus(bare.times(self.node_percent.into(), 100)?)?)
            }
        };
        Some(Due { amount: self.rate.amount(usd)?.max(Amount::new(1)), usd, fee_budget })
    }

    /// What an `upto` payment adds to its cost, for the fee. On our own chain it takes up to twice the usual gas.
    pub fn upto_surcharge(&self, is_own: bool) -> Amount {
        self.upto_amount(self.quote.get().surcharge, is_own)
    }

    /// Whether `surcharge` is one that we offer now, or offered a moment ago, and covers the fee.
    pub fn is_upto_surcharge(&self, surcharge: Amount, is_own: bool) -> bool {
        let mut covering = steps().filter(|step| *step >= self.estimated_fee()).take(3);
        surcharge == self.upto_surcharge(is_own)
            || self.fee_token.is_some() && covering.any(|step| self.upto_amount(step, is_own) == surcharge)
    }

    fn upto_amount(&self, step: Usd, is_own: bool) -> Amount {
        self.rate.amount(if is_own { step.plus(step) } else { step }).unwrap_or_default()
    }

    /// Whether settling an ordinary request would now cost more than it leaves the operator.
    pub fn would_lose_money(&self) -> bool {
        self.due(Price::Request).is_some_and(|due| due.fee_budget < self.estimated_fee())
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng as _, SeedableRng as _};

    use super::*;

    fn pricing(minimum: Option<Usd>) -> Pricing {
        let (usdc, ether) = (Rate::new(6, Usd::dollars(1)).unwrap(), Rate::new(18, Usd::dollars(2000)));
        Pricing::new(usdc, Prices { request: Usd::micros(1000), minimum }, ether, Usd::ZERO, 80)
    }

    #[test]
    fn an_offer_always_covers_its_fee_and_the_nodes_share_and_never_adds_much_more() {
        let (pricing, mut rng) = (pricing(None), StdRng::seed_from_u64(18));
        for _ in 0..5000 {
            let magnitude = 10u64.pow(rng.random_range(2..8));
            let fee = rng.random_range(10..magnitude);
            pricing.set_estimated_fee(Usd::micros(fee));
            let due = pricing.due(Price::Request).unwrap();
            assert!(due.fee_budget >= Usd::micros(fee + 200), "{fee}: {due:?}");
            assert!(due.usd <= Usd::micros(1000 + fee * 5 / 2), "{fee}: {due:?}");
            assert_eq!(due.usd.minus(due.fee_budget), Some(Usd::micros(800)));
        }
    }

    #[test]
    fn a_fee_that_wavers_changes_no_offer_and_an_earlier_offer_has_only_its_own_step_for_the_fee() {
        let pricing = pricing(None);
        pricing.set_estimated_fee(Usd::micros(900));
        let (version, first) = (pricing.version(), pricing.due(Price::Request).unwrap());
        for fee in [880, 900, 800, 1300] {
            pricing.set_estimated_fee(Usd::micros(fee));
            assert_eq!(pricing.version(), version, "{fee}");
        }
        pricing.set_estimated_fee(Usd::micros(90_000));
        let earlier = Due { fee_budget: Usd::micros(1500), ..first };
        assert_eq!(pricing.due_for(Price::Request, || Some(first.amount)), Some(earlier));
        let lowest = pricing.due_for(Price::Request, || Some(Amount::new(1010))).unwrap();
        assert_eq!(lowest.fee_budget, Usd::micros(10));
        assert_eq!(pricing.due_for(Price::Request, || Some(Amount::new(1001))), pricing.due(Price::Request));
    }

    #[test]
    fn a_minimum_charge_replaces_the_surcharge_and_an_inclusive_amount_has_neither() {
        let pricing = pricing(Some(Usd::micros(5000)));
        pricing.set_estimated_fee(Usd::micros(4000));
        assert_eq!(pricing.due(Price::Request).unwrap().amount, Amount::new(5000));
        assert!(!pricing.would_lose_money());
        assert_eq!(pricing.due(Price::Inclusive(Usd::micros(100_000))).unwrap().amount, Amount::new(100_000));
        assert_eq!(pricing.due(Price::Inclusive(Usd::micros(99_999))), None);
        pricing.set_estimated_fee(Usd::micros(4201));
        assert!(pricing.would_lose_money());
    }
}
