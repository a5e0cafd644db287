//! Whose share something is counted against.

use std::hash::{BuildHasher, Hash};
use std::sync::LazyLock;

use crate::order::RunId;

/// A digest of an address, a payer or an account. It means nothing outside this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallerId(u64);

impl CallerId {
    /// For work that stands for many callers, such as a trusted proxy's connections. It may fill a whole limit.
    pub const MANY: Self = Self(0);

    pub fn of_wallet(address: &str) -> Self {
        Self::of(address)
    }

    pub fn of_balance(balance: RunId) -> Self {
        Self::of(balance.0)
    }

    pub fn of(identity: impl Hash) -> Self {
        // The seed is random, so nobody can choose an identity that falls into another's share.
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        Self(HASHER.hash_one(identity) | 1)
    }
}
