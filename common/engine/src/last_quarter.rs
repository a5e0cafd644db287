//! Rations the last quarter of a pool that outlasts any call, and that fresh wallets can draw on.
//!
//! Nobody is counted until three quarters are used. From then on each address gets a few draws a day, so one that has
//! taken all the rest cannot take this too. The counts are this process's own, and begin again at a restart.

use std::time::Duration;

use parking_lot::Mutex;
use tollmesh_core::digest::FastMap;
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;

/// Enough to open a channel, add to it and close it, with some retries.
const DRAWS_MAX: u32 = 8;
const PERIOD: Duration = Duration::from_secs(86_400);
/// So many could drain any of these pools with their rations.
const ADDRESSES_MAX: usize = 100_000;

/// When the period began, and each address's draws since.
#[derive(Default)]
pub(crate) struct LastQuarter(Mutex<(Timestamp, FastMap<CallerId, u32>)>);

impl LastQuarter {
    /// Whether `address` may draw on a pool of this `size`, of which so much is `used`.
    pub fn admits(&self, address: CallerId, used: u128, size: u128, now: Timestamp) -> bool {
        if used < size / 4 * 3 || used >= size || address == CallerId::MANY {
            return used < size;
        }
        let (began, draws) = &mut *self.0.lock();
        if now.since(*began) >= PERIOD || draws.len() >= ADDRESSES_MAX {
            (*began, *draws) = (now, FastMap::default());
        }
        let own = draws.entry(address).or_default();
        *own = own.saturating_add(1);
        *own <= DRAWS_MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_gets_three_quarters_and_a_ration_and_leaves_the_rest_to_others() {
        let (pool, [greedy, other]) = (LastQuarter::default(), [1, 2].map(CallerId::of));
        let now = Timestamp::default() + PERIOD;
        let used = (0..).find(|used| !pool.admits(greedy, *used, 1000, now)).unwrap();
        assert_eq!(used, 750 + u128::from(DRAWS_MAX));
        assert!(pool.admits(other, used, 1000, now) && !pool.admits(other, 1000, 1000, now));
        assert!(pool.admits(greedy, used, 1000, now + PERIOD));
    }
}
