//! The unit of all balances and charges: whole millionths of a dollar.

use std::fmt;
use std::ops::{Add, AddAssign};

use serde::{Deserialize, Serialize};
use tollmesh_core::money::{Rate, Usd};

/// An amount in millionths of a dollar. It is stored as that integer, and responses show it with
/// [`Self::to_dollars`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Micros(pub u64);

impl Micros {
    pub const ZERO: Self = Self(0);
    const PER_DOLLAR: u64 = 1_000_000;
    /// The value of one Consensable credit.
    pub const PER_CREDIT: u64 = 1_000;

    pub const fn dollars(dollars: u64) -> Self {
        Self(dollars * Self::PER_DOLLAR)
    }

    /// Rounds a cost up to the next millionth, in the operator's favour. Costs are rounded nowhere else.
    pub fn covering(cost: Usd) -> Self {
        let amount = Rate::new(6, Usd::dollars(1)).and_then(|rate| rate.amount(cost));
        Self(amount.and_then(|amount| amount.units().try_into().ok()).unwrap_or(u64::MAX))
    }

    /// Converts without rounding. Returns `None` if `amount` has more than six decimal places.
    pub fn exactly(amount: Usd) -> Option<Self> {
        Some(Self::covering(amount)).filter(|micros| micros.usd() == amount)
    }

    pub const fn usd(self) -> Usd {
        Usd::micros(self.0)
    }

    /// The amount in Consensable credits, rounded up.
    pub const fn credits(self) -> u64 {
        self.0.div_ceil(Self::PER_CREDIT)
    }

    /// The amount as a JSON number of dollars. Below a billion dollars it prints as the exact decimal.
    pub fn to_dollars(self) -> f64 {
        self.0 as f64 / Self::PER_DOLLAR as f64
    }

    pub fn minus(self, cost: Self) -> Option<Self> {
        self.0.checked_sub(cost.0).map(Self)
    }
}

impl Add for Micros {
    type Output = Self;

    fn add(self, more: Self) -> Self {
        Self(self.0.checked_add(more.0).expect("a sum of prices fits 64 bits"))
    }
}

impl AddAssign for Micros {
    fn add_assign(&mut self, more: Self) {
        *self = *self + more;
    }
}

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.usd().fmt(f)
    }
}
