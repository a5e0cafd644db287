//! One account's balance and allowances, and the rules for reserving from them and releasing.
//!
//! What is reserved is always covered by the balance, so running debates can never overdraw it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

use super::plans::{Limit, Plan};
use crate::calendar::Day;
use crate::error::{ApiError, LimitKind, RateLimitStatus};
use crate::money::Micros;
use crate::record::Status;
use crate::store::{ReadRows, StoreError, Transaction};

const HOUR: Duration = Duration::from_secs(3_600);

/// Stored as JSON in the row `books/<account>`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct BalanceState {
    pub balance: Micros,
    /// The part of the balance that running debates may take.
    pub reserved: Micros,
    /// The number of ledger entries so far, which is also the number of the next one.
    pub entries: u64,
    /// The number of debates so far, which is also the number of the next one.
    pub debates: u64,
    pub last_debate_at: Timestamp,
    /// The first day of a month, and the Consensable credits used in that month.
    credits_used: (Day, u64),
    credits_reserved: u64,
    /// A day, and the debates that were started on it in the other dialects.
    debates_of_day: (Day, u64),
    /// A day, and the model calls outside any debate that were made on it.
    #[serde(default)]
    calls_of_day: (Day, u64),
    /// When Consensable queries started: all those of the last hour if the plan has an hourly limit, and
    /// otherwise only the last one.
    syntheses: Vec<Timestamp>,
}

/// What one running debate has reserved.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Reservation {
    balance: Micros,
    credits: u64,
    /// The day against whose daily limit the debate was counted.
    counted_on: Option<Day>,
}

/// Returns a counter's value if it belongs to `period`, and zero if it is left over from an earlier one.
fn count_in(counter: (Day, u64), period: Day) -> u64 {
    if counter.0 == period { counter.1 } else { 0 }
}

/// Returns a daily counter with one more of `what` in it, if the plan allows that.
fn one_more(counter: (Day, u64), plan: &Plan, what: &str, now: Timestamp) -> Result<(Day, u64), ApiError> {
    let today = Day::of(now);
    let used = count_in(counter, today);
    let Some(limit) = plan.daily.exceeded_by(used + 1) else { return Ok((today, used + 1)) };
    let rate = RateLimitStatus::new(limit, used, today.plus(1).start(), now);
    Err(ApiError::rate_limited(
        LimitKind::Daily,
        format!("This plan allows {limit} {what} a day"),
        used,
        rate,
    ))
}

impl BalanceState {
    pub async fn read(store: &impl ReadRows, account: &str) -> Result<Self, StoreError> {
        Ok(store.get(&format!("books/{account}")).await?.unwrap_or_default())
    }

    pub fn write(&self, transaction: &mut Transaction, account: &str) {
        transaction.put(format!("books/{account}"), self);
    }

    pub fn available(&self) -> Micros {
        self.balance.minus(self.reserved).expect("a reserve is covered")
    }

    pub fn credits_used(&self, now: Timestamp) -> u64 {
        count_in(self.credits_used, Day::of(now).first_of_month())
    }

    /// Reserves monthly credits for a Consensable query, within its hourly limit and cooldown. An error
    /// changes nothing.
    pub fn reserve_credits(
        &mut self,
        plan: &Plan,
        seat_cap: Option<u64>,
        max_cost: Micros,
        now: Timestamp,
    ) -> Result<Reservation, ApiError> {
        let limited = |kind, message, limit, used, until| {
            Err(ApiError::rate_limited(kind, message, used, RateLimitStatus::new(limit, used, until, now)))
        };
        let (credits, used) = (max_cost.credits(), self.credits_used(now) + self.credits_reserved);
        for (kind, limit) in
            [(LimitKind::Credits, plan.monthly_credits), (LimitKind::SeatCap, Limit(seat_cap))]
        {
            if let Some(limit) = limit.exceeded_by(used + credits.max(1)) {
                let message = format!(
                    "{used} of this month's {limit} credits are used or reserved, and this query may take \
                     {credits}; caps.maxCredits lowers that"
                );
                return limited(kind, message, limit, used, Day::of(now).next_month().start());
            }
        }
        let recent = self.syntheses.partition_point(|&start| start + HOUR <= now);
        let this_hour = &self.syntheses[recent..];
        if let Some(limit) = plan.hourly.exceeded_by(this_hour.len() as u64 + 1) {
            let next_to_expire = this_hour.get(this_hour.len() - limit as usize).copied().unwrap_or(now);
            let message = format!("This plan allows {limit} queries an hour");
            return limited(LimitKind::Hourly, message, limit, this_hour.len() as u64, next_to_expire + HOUR);
        }
        let cooldown = Duration::from_secs(plan.cooldown_seconds.into());
        if let Some(&last) = self.syntheses.last().filter(|&&last| now.since(last) < cooldown) {
            let message = format!("Wait {} seconds between queries", cooldown.as_secs());
            return limited(
                LimitKind::Cooldown,
                message,
                cooldown.as_secs(),
                now.since(last).as_secs(),
                last + cooldown,
            );
        }
        self.syntheses.drain(..if plan.hourly.0.is_some() { recent } else { self.syntheses.len() });
        self.syntheses.push(now);
        self.credits_reserved += credits;
        Ok(Reservation { credits, ..Reservation::default() })
    }

    /// Counts a debate in any other dialect against the daily limit and, on a prepaid plan, reserves its cost
    /// from the balance. An error changes nothing.
    pub fn reserve_balance(
        &mut self,
        plan: &Plan,
        max_cost: Micros,
        now: Timestamp,
    ) -> Result<Reservation, ApiError> {
        let debates_of_day = one_more(self.debates_of_day, plan, "debates", now)?;
        let balance = self.reserve_if_prepaid(plan, max_cost)?;
        self.debates_of_day = debates_of_day;
        Ok(Reservation { balance, credits: 0, counted_on: Some(Day::of(now)) })
    }

    /// Does the same for a model call outside any debate. These have a daily count of their own, so that they do not
    /// use up the day's debates.
    pub fn reserve_call(
        &mut self,
        plan: &Plan,
        max_cost: Micros,
        now: Timestamp,
    ) -> Result<Reservation, ApiError> {
        let calls_of_day = one_more(self.calls_of_day, plan, "recommendations and summaries", now)?;
        let balance = self.reserve_if_prepaid(plan, max_cost)?;
        self.calls_of_day = calls_of_day;
        Ok(Reservation { balance, ..Reservation::default() })
    }

    fn reserve_if_prepaid(&mut self, plan: &Plan, max_cost: Micros) -> Result<Micros, ApiError> {
        let balance = if plan.prepaid { max_cost } else { Micros::ZERO };
        if balance > self.available() {
            return Err(ApiError::InsufficientCredits { needed: balance, available: self.available() });
        }
        self.reserved += balance;
        Ok(balance)
    }

    /// Releases a debate's reservation, and counts its `cost` against the monthly credits. Returns the amount
    /// that must be debited from the balance.
    #[must_use]
    pub fn release(&mut self, reserve: Reservation, status: Status, cost: Micros, now: Timestamp) -> Micros {
        self.reserved = self.reserved.minus(reserve.balance).expect("a reserve is released once");
        self.credits_reserved -= reserve.credits;
        let used = self.credits_used(now) + cost.credits().min(reserve.credits);
        self.credits_used = (Day::of(now).first_of_month(), used);
        // Only a debate that failed for free is given back to the daily limit. An aborted one still counts, because
        // its caller may have read nearly all of it.
        if status == Status::Failed
            && cost == Micros::ZERO
            && reserve.counted_on == Some(self.debates_of_day.0)
        {
            self.debates_of_day.1 = self.debates_of_day.1.saturating_sub(1);
        }
        cost.min(reserve.balance)
    }
}
