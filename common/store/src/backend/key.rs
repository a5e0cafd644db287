//! The keys that spend a balance, and their limits.

use std::ops::Range;
use std::sync::Arc;

use jiff::tz::Offset;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Rate, Usd};
use tollmesh_core::payment::Account;
use tollmesh_core::route_scope::RouteScope;
use tollmesh_core::run::{FundingSource, Payer, RunId};
use tollmesh_core::time::Timestamp;

/// A secret that spends a balance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BalanceKey {
    /// The key that a balance was bought with has the balance's own id.
    pub id: RunId,
    pub digest: Digest,
    pub balance: RunId,
    /// The wallet that bought the balance. The address of a grant is empty.
    pub buyer: Arc<Account>,
    pub is_closed: bool,
    /// Every key has one, except the key that its balance was bought with.
    pub limit: Option<Box<KeyLimit>>,
}

impl BalanceKey {
    /// The key that a balance is bought or granted with.
    pub(crate) fn of_balance(id: RunId, digest: Digest, buyer: Arc<Account>) -> Self {
        Self { id, digest, balance: id, buyer, is_closed: false, limit: None }
    }

    pub fn is_grant(&self) -> bool {
        self.buyer.address.is_empty()
    }

    pub fn has_limit(&self) -> bool {
        self.limit.is_some()
    }

    pub fn payer(&self) -> Payer {
        match self.has_limit() {
            true => Payer::LimitedKey { balance: self.balance, key: self.id },
            false => Payer::Balance(self.balance),
        }
    }

    pub fn funds(&self) -> FundingSource {
        match self.has_limit() {
            true => FundingSource::LimitedKey { balance: self.balance, key: self.id },
            false => FundingSource::Balance(self.balance),
        }
    }

    /// Whether it may pay for the route that has this name in the ledger.
    pub fn may_pay_for(&self, route: &str) -> bool {
        let scopes = self.limit.as_ref().map_or(&[][..], |limit| &limit.routes);
        scopes.is_empty() || scopes.iter().any(|scope| scope.covers(route))
    }

    /// Its row stays, so that statements can name it.
    pub(crate) fn closed(mut self) -> Self {
        self.limit.iter_mut().for_each(|limit| limit.routes.clear());
        Self { is_closed: true, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyLimit {
    pub name: String,
    pub usd: Usd,
    /// Without one, the limit is for the key's whole life.
    pub per: Option<Period>,
    /// If there are none, it pays for any route.
    pub routes: Vec<RouteScope>,
    pub created_at: Timestamp,
}

/// Of the calendar, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Period {
    Day,
    Month,
}

impl KeyLimit {
    /// The days of the period that `now` is in.
    pub fn period(&self, now: Timestamp) -> Range<u32> {
        let today = now.day();
        match self.per {
            None => 0..u32::MAX,
            Some(Period::Day) => today..today + 1,
            Some(Period::Month) => {
                let instant =
                    jiff::Timestamp::from_second(now.seconds() as i64).unwrap_or(jiff::Timestamp::MAX);
                let date = Offset::UTC.to_datetime(instant).date();
                let first = today + 1 - u32::from(date.day().unsigned_abs());
                first..first + u32::from(date.days_in_month().unsigned_abs())
            }
        }
    }

    /// When it next starts afresh.
    pub fn resets_at(&self, now: Timestamp) -> Option<Timestamp> {
        self.per.map(|_| Timestamp::start_of_day(self.period(now).end))
    }

    /// In its balance's asset. Unlike a price it is rounded down, so that the key never spends more than was said.
    pub(crate) fn amount(&self, rate: Option<Rate>) -> Amount {
        let Some((rate, above)) = rate.and_then(|rate| Some((rate, rate.amount(self.usd)?))) else {
            return Amount::ZERO;
        };
        above.saturating_minus(Amount::new((rate.usd(above) > Some(self.usd)).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(usd: &str, per: Option<Period>) -> KeyLimit {
        let (name, usd) = (String::new(), usd.parse().unwrap());
        KeyLimit { name, usd, per, routes: Vec::new(), created_at: Timestamp::default() }
    }

    #[test]
    fn months_follow_the_calendar_and_leave_no_gap() {
        let (monthly, mut day) = (limit("1", Some(Period::Month)), 0);
        for _month in 0..1200 {
            let period = monthly.period(Timestamp::start_of_day(day));
            let end = Timestamp::start_of_day(period.end);
            assert!(period.start == day && end.to_string().ends_with("-01T00:00:00.000Z"), "{end}");
            assert_eq!(monthly.period(end - std::time::Duration::from_millis(1)), period);
            day = period.end;
        }
        assert!(Timestamp::start_of_day(day).to_string().starts_with("2070-01-01"));
    }

    #[test]
    fn a_limit_is_never_rounded_up() {
        let usdc = Rate::new(6, Usd::dollars(1));
        let units = ["0.001", "0.0009995", "0.0000001"].map(|usd| limit(usd, None).amount(usdc).units());
        assert_eq!(units, [1000, 999, 0]);
    }
}
