//! One account's money and allowances, without I/O. What is reserved is always covered.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

use super::history::calendar::Day;
use super::{Limit, Plan, RateHeaders, Refusal};
use crate::dollars::Micros;
use crate::record::Status;
use crate::store::{Read, StoreError, Transaction};

const HOUR: Duration = Duration::from_secs(3_600);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Books {
    pub balance: Micros,
    /// The part of the balance that running debates may take.
    pub reserved: Micros,
    /// How many transactions it has had, and so the next one's number.
    pub entries: u64,
    /// Likewise for debates.
    pub debates: u64,
    pub last_debate_at: Timestamp,
    /// By a month's first day.
    credits_used: (Day, u64),
    credits_reserved: u64,
    debates_of_day: (Day, u64),
    /// Consensable's: all of the last hour if the plan counts them, else the last one.
    syntheses: Vec<Timestamp>,
}

/// What a running debate has taken from the books.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Reserve {
    balance: Micros,
    credits: u64,
    counted_on: Option<Day>,
}

fn within(counter: (Day, u64), period: Day) -> u64 {
    if counter.0 == period { counter.1 } else { 0 }
}

impl Books {
    pub async fn read(store: &impl Read, account: &str) -> Result<Self, StoreError> {
        Ok(store.get(&format!("books/{account}")).await?.unwrap_or_default())
    }

    pub fn write(&self, change: &mut Transaction, account: &str) {
        change.put(format!("books/{account}"), self);
    }

    pub fn available(&self) -> Micros {
        self.balance.minus(self.reserved).expect("a reserve is covered")
    }

    pub fn credits_used(&self, now: Timestamp) -> u64 {
        within(self.credits_used, Day::of(now).first_of_month())
    }

    /// For a debate in Consensable. A refusal changes nothing.
    pub fn reserve_credits(
        &mut self,
        plan: &Plan,
        seat_cap: Option<u64>,
        max_cost: Micros,
        now: Timestamp,
    ) -> Result<Reserve, Refusal> {
        let limited = |kind, message, limit, used, until| {
            Err(Refusal::limited(kind, message, used, RateHeaders::new(limit, used, until, now)))
        };
        let (credits, used) = (max_cost.credits(), self.credits_used(now) + self.credits_reserved);
        for (kind, limit) in [("credits", plan.monthly_credits), ("seat_cap", Limit(seat_cap))] {
            if let Some(limit) = limit.passed_by(used + credits.max(1)) {
                let message = format!(
                    "{used} of this month's {limit} credits are used or reserved, and this query may take \
                     {credits}; caps.maxCredits lowers that"
                );
                return limited(kind, message, limit, used, Day::of(now).next_month().start());
            }
        }
        let recent = self.syntheses.partition_point(|&start| start + HOUR <= now);
        let this_hour = &self.syntheses[recent..];
        if let Some(limit) = plan.hourly.passed_by(this_hour.len() as u64 + 1) {
            let next_to_lapse = this_hour.get(this_hour.len() - limit as usize).copied().unwrap_or(now);
            let message = format!("This plan allows {limit} queries an hour");
            return limited("hourly", message, limit, this_hour.len() as u64, next_to_lapse + HOUR);
        }
        let cooldown = Duration::from_secs(plan.cooldown_seconds.into());
        if let Some(&last) = self.syntheses.last().filter(|&&last| now.since(last) < cooldown) {
            let message = format!("Wait {} seconds between queries", cooldown.as_secs());
            return limited(
                "cooldown",
                message,
                cooldown.as_secs(),
                now.since(last).as_secs(),
                last + cooldown,
            );
        }
        self.syntheses.drain(..if plan.hourly.0.is_some() { recent } else { self.syntheses.len() });
        self.syntheses.push(now);
        self.credits_reserved += credits;
        Ok(Reserve { credits, ..Reserve::default() })
    }

    /// For a debate in any other dialect. A refusal changes nothing.
    pub fn reserve_balance(
        &mut self,
        plan: &Plan,
        max_cost: Micros,
        now: Timestamp,
    ) -> Result<Reserve, Refusal> {
        let today = Day::of(now);
        let used = within(self.debates_of_day, today);
        if let Some(limit) = plan.daily.passed_by(used + 1) {
            let rate = RateHeaders::new(limit, used, today.plus(1).start(), now);
            return Err(Refusal::limited(
                "daily",
                format!("This plan allows {limit} debates a day"),
                used,
                rate,
            ));
        }
        let balance = if plan.prepaid { max_cost } else { Micros::ZERO };
        if balance > self.available() {
            return Err(Refusal::InsufficientCredits { needed: balance, available: self.available() });
        }
        self.reserved += balance;
        self.debates_of_day = (today, used + 1);
        Ok(Reserve { balance, credits: 0, counted_on: Some(today) })
    }

    /// Gives back a debate's reserve, and counts its `cost`. Returns what to debit from the balance.
    #[must_use]
    pub fn release(&mut self, reserve: Reserve, status: Status, cost: Micros, now: Timestamp) -> Micros {
        self.reserved = self.reserved.minus(reserve.balance).expect("a reserve is released once");
        self.credits_reserved -= reserve.credits;
        let used = self.credits_used(now) + cost.credits().min(reserve.credits);
        self.credits_used = (Day::of(now).first_of_month(), used);
        // An aborted one still counts: its caller may have read nearly all of it.
        if status == Status::Failed && reserve.counted_on == Some(self.debates_of_day.0) {
            self.debates_of_day.1 = self.debates_of_day.1.saturating_sub(1);
        }
        cost.min(reserve.balance)
    }
}
