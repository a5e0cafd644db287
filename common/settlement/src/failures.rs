//! Bounds the fees that payers can waste with payments that pass a trial and then fail on chain.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::VerifyError;

const MEMORY: Duration = Duration::from_secs(3600);
/// Failures within `MEMORY` from which on only plain payments are taken.
const BUDGET: usize = 20;
/// Without it, a burst would all be sent before its first failure is seen.
const NOT_PLAIN_AT_ONCE: usize = 32;
const REMEMBERED_MAX: usize = 10_000;

#[derive(Default)]
struct Recent {
    /// Oldest first.
    failures: VecDeque<(Timestamp, String)>,
    /// With the time of each one's last failure.
    barred: HashMap<String, Timestamp>,
}

impl Recent {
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

    /// Lets a payment be sent. The permit is to be kept until its transaction has ended.
    pub async fn admit(
        &self,
        payer: &str,
        is_plain: bool,
        clock: impl Fn() -> Timestamp,
    ) -> Result<Option<OwnedSemaphorePermit>, VerifyError> {
        let permit = if is_plain { None } else { self.not_plain.clone().acquire_owned().await.ok() };
        self.check_payer(payer, clock())?;
        if !is_plain && self.recent.lock().failures.len() >= BUDGET {
            let reason = "too many payments failed on chain in the last hour, so contract wallets, \
                          delegates and guards are refused for now; pay with a plain key and transfer";
            return Err(VerifyError::refused(reason.to_owned()));
        }
        Ok(permit)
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
        for payer in 0..BUDGET {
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
    fn a_burst_of_wallets_waits_its_turn_and_memory_is_bounded() {
        let (failures, now) = (Failures::default(), Timestamp::default());
        let admit = || failures.admit("wallet", false, || now).now_or_never();
        let sent: Vec<_> = std::iter::from_fn(admit).take(1000).collect();
        assert_eq!(sent.len(), NOT_PLAIN_AT_ONCE);
        assert!(admits(&failures, "key", true, now));

        (0..2 * REMEMBERED_MAX).for_each(|payer| failures.record(payer.to_string(), now));
        let recent = failures.recent.lock();
        assert_eq!((recent.failures.len(), recent.barred.len()), (REMEMBERED_MAX, REMEMBERED_MAX));
    }
}
