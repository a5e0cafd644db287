//! The state of a balance that a client buys and refills for itself.

use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use tokio::time::Instant;
use tollmesh_core::money::Usd;
use url::Url;

use super::balance_key::BalanceKey;

/// The least that a gateway sells.
const DEPOSIT_MIN: Usd = Usd::micros(10_000);
const DEPOSIT_MAX: Usd = Usd::dollars(1000);

pub(super) struct KeptBalance {
    pub gateway: Url,
    pub file: PathBuf,
    pub deposit: Usd,
    pub current: Mutex<BalanceState>,
    /// Held for a whole refill, so that calls which find the balance low together cause one deposit.
    pub refills: tokio::sync::Mutex<Refills>,
    /// How many payments it has been asked to sign to recover a lost key.
    pub proofs: AtomicUsize,
}

#[derive(Clone, Default)]
pub(super) struct BalanceState {
    pub key: Option<BalanceKey>,
    /// Counts the refills.
    pub generation: u64,
    /// What the client will have spent when the balance, as it was last seen, is used up.
    pub look_again_at: Usd,
}

#[derive(Default)]
pub(super) struct Refills {
    /// The sum of the deposits that this client has signed.
    pub signed: Usd,
    /// When the last refill failed, and why.
    pub failure: Option<(Instant, String)>,
}

/// How much to deposit when the balance is `lacking` that much, and the budget leaves `room` for deposits.
pub(super) fn next_deposit(usual: Usd, lacking: Usd, room: Option<Usd>) -> Option<Usd> {
    let wanted = usual.max(lacking).clamp(DEPOSIT_MIN, DEPOSIT_MAX);
    let amount = match room {
        // A rest that is too small to be deposited later goes in now.
        Some(room) if room < wanted.plus(DEPOSIT_MIN) => room.min(DEPOSIT_MAX),
        _ => wanted,
    };
    (amount >= DEPOSIT_MIN).then_some(amount)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng as _, SeedableRng as _};

    use super::*;

    #[test]
    fn deposits_use_all_of_a_budget_and_never_more() {
        for seed in 0..2000 {
            let mut random = StdRng::seed_from_u64(seed);
            let [usual, budget] = [(); 2].map(|()| Usd::micros(random.random_range(0..300_000)));
            let mut room = budget;
            while let Some(amount) = next_deposit(usual, Usd::micros(1000), Some(room)) {
                assert!(amount >= DEPOSIT_MIN, "seed {seed}");
                room = room.minus(amount).expect("a deposit is within the budget");
            }
            assert!(room == Usd::ZERO || budget < DEPOSIT_MIN, "seed {seed}");
        }
    }
}
