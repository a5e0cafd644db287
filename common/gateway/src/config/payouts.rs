//! The `[payouts]` table.

use std::time::Duration;

use serde::Deserialize;
use tollmesh_core::money::Usd;
use tollmesh_core::setting;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PayoutsConfig {
    #[serde(deserialize_with = "setting::duration")]
    pub interval: Duration,
    /// Smaller earnings wait, since each transfer costs a fee.
    pub minimum: Usd,
    /// What refunds leave on each payout key, beyond what nodes are owed.
    pub reserve: Usd,
    /// The operator pays nodes by hand, so they may join although no network has a payout key.
    pub manual: bool,
}

impl Default for PayoutsConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(3600),
            minimum: Usd::dollars(1),
            reserve: Usd::ZERO,
            manual: false,
        }
    }
}
