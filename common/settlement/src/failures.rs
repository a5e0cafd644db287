//! Bounds the fees that payers can waste with payments that pass a simulation and then fail on chain.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::VerifyError;

const MEMORY: Duration = Duration::from_secs(3600);
/// The failures within `MEMORY` that we bear, from all payers together. Past it, only payers who have paid before
/// are served.
const BUDGET: usize = 100;
/// The part of the budget that is open to payments which are not plain.
const NOT_PLAIN_BUDGET: usize = 20;
/// Without it, a burst would all be sent before its first failure is seen.
const NOT_PLAIN_AT_ONCE: usize = 32;
/// How many transactions a payer may have in flight at first, and at most. Each that lands allows one more.
const WINDOW: (usize, usize) = (4, 512);
const REMEMBERED_MAX: usize = 10_000;

#[derive(Default)]
struct Recent {
    /// Oldest first.
    failures: VecDeque<(Timestamp, String)>,
    /// With the time of each one's last failure.
    barred: HashMap<String, Timestamp>,
    /// By payer: its turns to have a transaction in flight, and how many of those there are.
    windows: HashMap<String, (Arc<Semaphore>, usize)>,
}

impl Recent {
    fn window(&mut self, payer: &str) -> &mut (Arc<Semaphore>, usize) {
        if self.windows.len() >= REMEMBERED_MAX && !self.windows.contains_key(payer) {
            // Those in use stay, and then as many as there is room for of those who have paid before.
            let mut room = REMEMBERED_MAX / 2;
            self.windows.retain(|_, (turns, size)| {
                room = room.saturating_sub(usize::from(*size > WINDOW.0));
                Arc::strong_count(turns) > 1 || (*size > WINDOW.0 && room > 0)
            });
        }
        self.windows.entry(payer.to_owned()).or_insert_with(|| (Arc::new(Semaphore::new(WINDOW.0)), WINDOW.0))
    }

    fn forget_old(&mut self, now: Timestamp) {
        while let Some((at, payer)) = self.failures.front()
            && (now.since(*at) >= MEMORY || self.failures.len() > REMEMBERED_MAX)
        {
            if self.barred.get(payer) == Some(at) {
                self.barred.remove(payer);
            }
            self.failures.pop_front();
        }
    }
}

/// A payment is *plain* if no code or condition of its payer's choosing runs with it.
#[derive(Clone)]
pub(crate) struct Failures {
    recent: Arc<Mutex<Recent>>,
    not_plain: Arc<Semaphore>,
}

impl Default for Failures {
    fn default() -> Self {
        Self { recent: Arc::default(), not_plain: Arc::new(Semaphore::new(NOT_PLAIN_AT_ONCE)) }
    }
}

impl Failures {
    pub fn record(&self, payer: String, now: Timestamp) {
        tracing::warn!(payer, "a transaction failed on chain, at our cost");
        let mut recent = self.recent.lock();
        recent.barred.insert(payer.clone(), now);
        recent.failures.push_back((now, payer));
        recent.forget_old(now);
    }

    pub fn record_success(&self, payer: &str) {
        let mut recent = self.recent.lock();
        let (turns, size) = recent.window(payer);
        if *size < WINDOW.1 {
            *size += 1;
            turns.add_permits(1);
        }
    }

    /// For a payer whose money arrived all the same. The failure still counts against the budget.
    pub fn pardon(&self, payer: &str) {
        self.recent.lock().barred.remove(payer);
    }

    pub fn check_payer(&self, payer: &str, now: Timestamp) -> Result<(), VerifyError> {
        let mut recent = self.recent.lock();
        recent.forget_old(now);
        if recent.barred.contains_key(payer) {
            let reason = "a payment of this payer failed on chain, so it is refused for an hour";
            return Err(VerifyError::refused(reason.to_owned()));
        }
        Ok(())
    }

    /// Lets a payment be sent. The permits are to be kept until its transaction has ended.
    pub async fn admit(
        &self,
        payer: &str,
        is_plain: bool,
        clock: impl Fn() -> Timestamp,
    ) -> Result<Vec<OwnedSemaphorePermit>, VerifyError> {
        let turns = self.recent.lock().window(payer).0.clone();
        let mut permits = Vec::from_iter(turns.acquire_owned().await);
        if !is_plain {
            permits.extend(self.not_plain.clone().acquire_owned().await);
        }
        self.check_payer(payer, clock())?;
        let mut recent = self.recent.lock();
        if recent.failures.len() >= BUDGET && recent.window(payer).1 == WINDOW.0 {
            let reason =
                "too many payments failed on chain in the last hour, so new payers cannot be served for now";
            return Err(VerifyError::Unavailable(reason.to_owned()));
        }
        if !is_plain && recent.failures.len() >= NOT_PLAIN_BUDGET {
            let reason = "too many payments failed on chain in the last hour, so contract wallets, \
                          delegates and guards are refused for now; pay with a plain key and transfer";
            return Err(VerifyError::refused(reason.to_owned()));
        }
        Ok(permits)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    fn admits(failures: &Failures, payer: &str, is_plain: bool, now: Timestamp) -> bool {
        failures.admit(payer, is_plain, || now).now_or_never().unwrap().is_ok()
    }

    #[test]
    fn a_failure_bars_its_payer_and_many_bar_all_but_plain_payments_for_an_hour() {
        let (failures, start) = (Failures::default(), Timestamp::default());
        for payer in 0..NOT_PLAIN_BUDGET {
            assert!(admits(&failures, &payer.to_string(), false, start));
            failures.record(payer.to_string(), start);
        }
        failures.pardon("1");
        let verdicts = |now| {
            [("0", true), ("1", true), ("new", true), ("new", false)]
                .map(|(payer, is_plain)| admits(&failures, payer, is_plain, now))
        };
        assert_eq!(verdicts(start + Duration::from_secs(3599)), [false, true, true, false]);
        assert_eq!(verdicts(start + MEMORY), [true; 4]);
    }

    #[test]
    fn a_payers_window_grows_with_its_payments_and_past_the_budget_only_such_payers_are_served() {
        let (failures, now) = (Failures::default(), Timestamp::default());
        let in_flight = || {
            std::iter::from_fn(|| failures.admit("old", true, || now).now_or_never())
                .collect::<Vec<_>>()
                .len()
        };
        assert_eq!(in_flight(), WINDOW.0);
        failures.record_success("old");
        assert_eq!(in_flight(), WINDOW.0 + 1);
        (0..BUDGET).for_each(|payer| failures.record(payer.to_string(), now));
        assert!(admits(&failures, "old", true, now));
        assert!(matches!(
            failures.admit("new", true, || now).now_or_never(),
            Some(Err(VerifyError::Unavailable(_)))
        ));
    }

    #[test]
    fn a_burst_of_wallets_waits_its_turn_and_memory_is_bounded() {
        let (failures, now) = (Failures::default(), Timestamp::default());
        let admit = |wallet: usize| failures.admit(&wallet.to_string(), false, || now).now_or_never();
        let sent: Vec<_> = (0..1000).map_while(admit).collect();
        assert_eq!(sent.len(), NOT_PLAIN_AT_ONCE);
        assert!(admits(&failures, "key", true, now));

        (0..2 * REMEMBERED_MAX).for_each(|payer| failures.record(payer.to_string(), now));
        let recent = failures.recent.lock();
        assert_eq!((recent.failures.len(), recent.barred.len()), (REMEMBERED_MAX, REMEMBERED_MAX));
    }
}
