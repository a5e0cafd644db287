//! Money as integers. Prices are dollars; all that is owed, held or moved is an asset's units.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};

/// A count of an asset's smallest unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Amount(u128);

impl Amount {
    pub const ZERO: Self = Self(0);

    pub const fn new(units: u128) -> Self {
        Self(units)
    }

    pub const fn units(self) -> u128 {
        self.0
    }

    /// For the ledger's sums, which can be negative.
    pub fn signed(self) -> i128 {
        self.0.try_into().unwrap_or(i128::MAX)
    }

    pub fn at_least_zero(sum: i128) -> Self {
        Self(sum.try_into().unwrap_or(0))
    }

    /// Amounts come from our own prices, so a sum past 2^128 can only be a bug.
    #[must_use]
    pub fn plus(self, more: Self) -> Self {
        Self(self.0.checked_add(more.0).expect("a sum of prices fits 128 bits"))
    }

    /// What is left after `cost`, which is nothing if `cost` is more.
    #[must_use]
    pub fn saturating_minus(self, cost: Self) -> Self {
        Self(self.0.saturating_sub(cost.0))
    }

    /// `part / whole` of this amount, rounded down.
    #[must_use]
    pub fn scaled(self, part: Self, whole: Self) -> Self {
        if part >= whole {
            self
        } else {
            Self(scale(self.0, part.0, whole.0, Rounding::Down).unwrap_or(part.0.min(self.0)))
        }
    }

    pub fn minus(self, cost: Self) -> Option<Self> {
        self.0.checked_sub(cost.0).map(Self)
    }

    /// `part / whole` of this amount, rounded down. A `part` above `whole` counts as all of it.
    #[must_use]
    #[doc(hidden)]
    pub fn share(self, part: u64, whole: u64) -> Self {
        if part >= whole {
            return self;
        }
        let (part, whole) = (u128::from(part), u128::from(whole));
        Self(self.0 / whole * part + self.0 % whole * part / whole)
    }
}

impl std::iter::Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Self::plus)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Dollars, to 18 decimal places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Usd(u128);

const USD_DECIMALS: u32 = 18;
const ONE_DOLLAR: u128 = 10u128.pow(USD_DECIMALS);
/// Far above any price, and low enough that no conversion overflows.
const DOLLARS_MAX: u128 = 1_000_000_000;

impl Usd {
    pub const ZERO: Self = Self(0);

    pub const fn dollars(dollars: u32) -> Self {
        Self(dollars as u128 * ONE_DOLLAR)
    }

    pub const fn micros(millionths: u64) -> Self {
        Self(millionths as u128 * (ONE_DOLLAR / 1_000_000))
    }

    /// Rounded up.
    pub fn whole_micros(self) -> u64 {
        self.0.div_ceil(ONE_DOLLAR / 1_000_000).try_into().unwrap_or(u64::MAX)
    }

    pub(crate) const fn attos(self) -> u128 {
        self.0
    }

    #[must_use]
    pub fn plus(self, more: Self) -> Self {
        Self(self.0.checked_add(more.0).expect("a sum of prices fits 128 bits"))
    }

    pub fn minus(self, cost: Self) -> Option<Self> {
        self.0.checked_sub(cost.0).map(Self)
    }

    /// This price times `numerator / denominator`, rounded up.
    #[doc(hidden)]
    pub fn times(self, numerator: u128, denominator: u128) -> Option<Self> {
        scale(self.0, numerator, denominator, Rounding::Up).map(Self)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "expected dollars such as 0.001, at most {DOLLARS_MAX} and with at most {USD_DECIMALS} decimal places"
)]
pub struct NotDollars;

impl FromStr for Usd {
    type Err = NotDollars;

    fn from_str(text: &str) -> Result<Self, NotDollars> {
        let text = text.trim();
        let digits = text.strip_prefix('$').unwrap_or(text);
        parse_decimal(digits, USD_DECIMALS)
            .filter(|&scaled| scaled <= DOLLARS_MAX * ONE_DOLLAR)
            .map(Self)
            .ok_or(NotDollars)
    }
}

/// The shortest exact decimal, which is also a JSON number.
/// Dollars that may be negative, such as a debit on a statement or a net loss.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    derive_more::Neg,
    derive_more::Sub,
    derive_more::AddAssign,
    derive_more::SubAssign,
)]
pub struct SignedUsd(i128);

impl From<Usd> for SignedUsd {
    fn from(usd: Usd) -> Self {
        Self(usd.0.try_into().unwrap_or(i128::MAX))
    }
}

impl fmt::Display for SignedUsd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.0 < 0 { "-" } else { "" }, Usd(self.0.unsigned_abs()))
    }
}

impl fmt::Display for Usd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format_decimal(self.0, USD_DECIMALS))
    }
}

/// Stored as its integer; in a config file, a string or a number of dollars.
impl<'de> Deserialize<'de> for Usd {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(UsdVisitor)
        } else {
            u128::deserialize(deserializer).map(Self)
        }
    }
}

struct UsdVisitor;

impl de::Visitor<'_> for UsdVisitor {
    type Value = Usd;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("dollars such as \"0.001\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Usd, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, dollars: i64) -> Result<Usd, E> {
        self.visit_str(&dollars.to_string())
    }

    fn visit_u64<E: de::Error>(self, dollars: u64) -> Result<Usd, E> {
        self.visit_str(&dollars.to_string())
    }

    // A float prints as the shortest decimal that reads back the same: what its author wrote.
    fn visit_f64<E: de::Error>(self, dollars: f64) -> Result<Usd, E> {
        self.visit_str(&dollars.to_string())
    }
}

/// What something that is sold costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Price {
    /// Each network's `request_price`.
    Request,
    Usd(Usd),
    /// An amount that includes the fee for settling it, as a balance's and a join's do.
    Inclusive(Usd),
    /// This much, or the network's `request_price` if that is more.
    AtLeastRequest(Usd),
}

/// What an asset's units are worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    units: u128,
    usd: u128,
}

impl Rate {
    /// `None` for a worthless token, or one with more than 18 decimals.
    pub fn new(decimals: u8, usd_per_token: Usd) -> Option<Self> {
        if u32::from(decimals) > USD_DECIMALS || usd_per_token == Usd::ZERO {
            return None;
        }
        let units = 10u128.pow(decimals.into());
        let common = gcd(units, usd_per_token.0);
        Some(Self { units: units / common, usd: usd_per_token.0 / common })
    }

    /// The one place where a price is rounded: up, in the seller's favour, by less than one unit.
    pub fn amount(self, price: Usd) -> Option<Amount> {
        scale(price.0, self.units, self.usd, Rounding::Up).map(Amount)
    }

    /// For display and budgets; rounded down.
    pub fn usd(self, amount: Amount) -> Option<Usd> {
        scale(amount.0, self.usd, self.units, Rounding::Down).map(Usd)
    }
}

enum Rounding {
    Down,
    Up,
}

fn scale(value: u128, numerator: u128, denominator: u128, rounding: Rounding) -> Option<u128> {
    let whole = value.checked_div(denominator)?.checked_mul(numerator)?;
    let rest = (value % denominator).checked_mul(numerator)?;
    whole.checked_add(match rounding {
        Rounding::Down => rest / denominator,
        Rounding::Up => rest.div_ceil(denominator),
    })
}

fn gcd(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Reads an unsigned decimal such as `1.5`, `.5` or `2e-3` as a count of `10^-places`.
/// `None` if it is no such number, or cannot be held exactly.
pub fn parse_decimal(text: &str, places: u32) -> Option<u128> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, i64::from(exponent.parse::<i16>().ok()?)),
        None => (text, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let fraction = fraction.trim_end_matches('0');
    let digits = whole
        .chars()
        .chain(fraction.chars())
        .try_fold(0u128, |value, digit| value.checked_mul(10)?.checked_add(digit.to_digit(10)?.into()))?;
    let shift = i64::from(places) + exponent - i64::try_from(fraction.len()).ok()?;
    let power = 10u128.checked_pow(u32::try_from(shift.abs()).ok()?)?;
    if shift >= 0 { digits.checked_mul(power) } else { digits.is_multiple_of(power).then(|| digits / power) }
}

/// Writes a count of `10^-places` as the shortest exact decimal.
pub fn format_decimal(scaled: u128, places: u32) -> String {
    let digits = format!("{scaled:0>width$}", width = places as usize + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places as usize);
    match fraction.trim_end_matches('0') {
        "" => whole.to_owned(),
        fraction => format!("{whole}.{fraction}"),
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    fn usd(text: &str) -> Usd {
        text.parse().unwrap()
    }

    #[test]
    fn dollars_are_read_in_their_usual_spellings() {
        for text in ["0.001", "$0.001", " .001 ", "1e-3", "0.00100000000000000000000"] {
            assert_eq!(usd(text), Usd::micros(1000), "{text}");
        }
        for text in ["", ".", "-1", "+1", "1,5", "NaN", "inf", "1e99", "1e-19", "1.2.3", "١"] {
            assert_eq!(text.parse::<Usd>(), Err(NotDollars), "{text}");
        }
    }

    #[test]
    fn the_documented_prices_come_out_exactly() {
        let usdc = Rate::new(6, Usd::dollars(1)).unwrap();
        let test_icp = Rate::new(8, Usd::dollars(1)).unwrap();
        let live_icp = Rate::new(8, usd("3")).unwrap();
        assert_eq!(usdc.amount(usd("0.001")), Some(Amount::new(1000)));
        assert_eq!(usdc.amount(usd("0.0000001")), Some(Amount::new(1)));
        assert_eq!(test_icp.amount(usd("0.001")), Some(Amount::new(100_000)));
        assert_eq!(live_icp.amount(usd("0.001")), Some(Amount::new(33_334)));
    }

    #[test]
    fn a_price_is_rounded_up_by_less_than_one_unit() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..10_000 {
            let rate =
                Rate::new(rng.random_range(0..=18), Usd::micros(rng.random_range(1..1 << 36))).unwrap();
            let price = Usd(rng.random_range(1..1000 * ONE_DOLLAR));
            let amount = rate.amount(price).unwrap();
            assert!(rate.usd(amount).unwrap() >= price, "{rate:?} {price}");
            assert!(rate.usd(Amount(amount.0 - 1)).unwrap() < price, "{rate:?} {price}");
            assert_eq!(price.to_string().parse(), Ok(price));
        }
    }

    #[test]
    fn a_share_is_rounded_down_and_never_exceeds_the_whole() {
        assert_eq!(Amount::new(1001).share(80, 100), Amount::new(800));
        assert_eq!(Amount::new(7).share(9, 4), Amount::new(7));
        assert_eq!(Amount::new(u128::MAX).share(1, 2), Amount::new(u128::MAX / 2));
    }
}
