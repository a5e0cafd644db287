//! The `[payments]` table, as it is written.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use tollmesh_core::money::Usd;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::setting;
use tollmesh_payments::network::Family;
use tollmesh_store::backend::Rates;
use url::Url;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PaymentsConfig {
    pub(super) request_price: Option<Usd>,
    #[serde(deserialize_with = "some_duration")]
    pub(super) settle_timeout: Option<Duration>,
    pub(super) facilitator_url: Option<Url>,
    pub(super) facilitator_headers: BTreeMap<String, String>,
    pub(super) facilitator_key_file: Option<PathBuf>,
    pub(super) facilitate_for: Vec<String>,
    pub(crate) bazaar: Option<bool>,
    pub(super) evm: Option<NetworkConfig>,
    pub(super) solana: Option<NetworkConfig>,
    pub(super) icp: Option<NetworkConfig>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct NetworkConfig {
    pub(super) network: Option<String>,
    pub(super) pay_to: Option<String>,
    pub(super) settle: Option<String>,
    pub(super) rpc_url: Option<Url>,
    pub(super) key_file: Option<PathBuf>,
    pub(super) payout_key_file: Option<PathBuf>,
    pub(super) facilitator_url: Option<Url>,
    pub(super) facilitator_headers: BTreeMap<String, String>,
    pub(super) facilitator_key_file: Option<PathBuf>,
    pub(super) request_price: Option<Usd>,
    pub(super) minimum_charge: Option<Usd>,
    pub(super) usd_per_token: Option<Usd>,
    pub(super) name: Option<String>,
    pub(super) test_network: Option<bool>,
    pub(super) asset: Option<String>,
    pub(super) decimals: Option<u8>,
    pub(super) token_name: Option<String>,
    pub(super) token_version: Option<String>,
    pub(super) confirmations: Option<u16>,
    #[serde(deserialize_with = "some_duration")]
    pub(super) reprice_after: Option<Duration>,
    pub(super) max_fee_gwei: Option<u32>,
    pub(super) max_gas: Option<u32>,
    pub(super) wallet_factories: Option<Vec<String>>,
    pub(super) max_priority_fee_lamports: Option<u32>,
}

fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    setting::duration(deserializer).map(Some)
}

/// Headers and URLs can hold API keys.
impl fmt::Debug for PaymentsConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PaymentsConfig").finish_non_exhaustive()
    }
}

/// A setting that is wrong or missing. `message` reads on from the key's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    /// Such as `payments.evm`.
    pub table: String,
    pub key: Option<String>,
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.key {
            Some(key) => write!(f, "{}.{key} {}", self.table, self.message),
            None => write!(f, "{} {}", self.table, self.message),
        }
    }
}

impl std::error::Error for ConfigError {}

impl PaymentsConfig {
    pub fn serves_as_facilitator(&self) -> bool {
        !self.facilitate_for.is_empty()
    }

    /// Makes relative paths relative to `dir`, the config file's directory.
    pub fn rebase_paths(&mut self, dir: &Path) {
        let networks = [&mut self.evm, &mut self.solana, &mut self.icp].into_iter().flatten();
        let paths = networks
            .flat_map(|table| {
                [&mut table.key_file, &mut table.payout_key_file, &mut table.facilitator_key_file]
            })
            .chain([&mut self.facilitator_key_file]);
        for path in paths.flatten() {
            *path = dir.join(&path);
        }
    }

    /// Fills what the file left out with the values of `tollmesh dev`.
    pub fn fill_for_dev(&mut self, facilitator: Option<Url>) {
        self.facilitator_url = self.facilitator_url.take().or(facilitator);
        let names_none = self.tables().next().is_none();
        let tables = [&mut self.evm, &mut self.solana, &mut self.icp];
        for (family, table) in Family::ALL.iter().copied().zip(tables) {
            if names_none {
                *table = Some(NetworkConfig::default());
            }
            let Some(table) = table else { continue };
            table.network.get_or_insert_with(|| family.test_network().id.to_owned());
            let facilitated = self.facilitator_url.is_some() || table.facilitator_url.is_some();
            table
                .settle
                .get_or_insert_with(|| if facilitated { "facilitator" } else { "sandbox" }.to_owned());
            // Nobody holds the keys to these addresses, so real money must never default to them.
            if table.is_play_money() {
                table.pay_to.get_or_insert_with(|| dev_pay_to(family));
            }
        }
    }

    /// Whether the daemon signs transactions of its own on some network.
    pub fn has_chain_keys(&self) -> bool {
        self.tables().any(|(_, table)| table.key_file.is_some() || table.payout_key_file.is_some())
    }

    /// Finds all that is wrong without reading a file or asking a chain.
    pub fn check(&self) -> Result<MoneyKind, ConfigError> {
        self.plan().map(|plan| plan.kind)
    }

    /// What each configured asset is worth. It is empty for a config that fails [`Self::check`].
    pub fn rates(&self) -> Rates {
        self.plan()
            .iter()
            .flat_map(|plan| &plan.rails)
            .map(|rail| (rail.network.asset.clone(), rail.network.rate))
            .collect()
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = (Family, &NetworkConfig)> {
        let tables = Family::ALL.iter().copied().zip([&self.evm, &self.solana, &self.icp]);
        tables.filter_map(|(family, table)| Some((family, table.as_ref()?)))
    }
}

pub(super) fn dev_pay_to(family: Family) -> String {
    super::placeholder::constant_address(family, "pay_to")
}
