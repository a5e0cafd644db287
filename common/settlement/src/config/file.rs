//! The `[payments]` table, as it is written.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::{self, DeserializeSeed, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use tollmesh_core::money::Usd;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::setting;
use tollmesh_payments::evm::{channel, upto};
use tollmesh_payments::network::Family;
use tollmesh_payments::wire;
use tollmesh_store::backend::Rates;
use url::Url;

#[derive(Clone, Default)]
pub struct PaymentsConfig {
    pub(super) request_price: Option<Usd>,
    pub(super) settle_timeout: Option<Duration>,
    pub(super) facilitator_url: Option<Url>,
    pub(super) facilitator_headers: BTreeMap<String, String>,
    pub(super) facilitator_key_file: Option<PathBuf>,
    pub(super) facilitator_fee: Option<Usd>,
    pub(super) facilitate_for: Vec<String>,
    pub(super) blocked_payers: Vec<String>,
    pub(crate) bazaar: Option<bool>,
    /// Every table inside `[payments]` is a network, whatever its name.
    pub(super) networks: BTreeMap<String, NetworkConfig>,
    /// It is not in the table: a coordinator sets it to the part of each price that its nodes earn.
    pub node_percent: u64,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct NetworkConfig {
    pub(super) network: Option<String>,
    pub(super) pay_to: Option<String>,
    pub(super) settle: Option<String>,
    #[serde(deserialize_with = "one_or_more_urls")]
    pub(super) rpc_url: Vec<Url>,
    pub(super) exclusive_pay_to: bool,
    pub(super) fee_token_usd: Option<Usd>,
    pub(super) facilitator_fee: Option<Usd>,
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
    pub(super) schemes: Option<Vec<String>>,
    pub(super) minimum_deposit: Option<Usd>,
    #[serde(deserialize_with = "some_duration")]
    pub(super) withdraw_delay: Option<Duration>,
    pub(super) upto_exposure: Option<Usd>,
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
        let networks = self.networks.values_mut();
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
        if self.networks.is_empty() {
            for &family in Family::ALL.iter() {
                // Through a facilitator, the other schemes need an `rpc_url`.
                let has_all = family == Family::Evm && self.facilitator_url.is_none();
                let schemes = has_all.then(|| SCHEMES.map(str::to_owned).into());
                self.networks
                    .insert(family.to_string(), NetworkConfig { schemes, ..NetworkConfig::default() });
            }
        }
        for (name, table) in &mut self.networks {
            let Some(family) = table.family().or(name.parse().ok()) else { continue };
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
        self.networks.values().any(|table| table.key_file.is_some() || table.payout_key_file.is_some())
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
}

pub(super) fn dev_pay_to(family: Family) -> String {
    super::placeholder::constant_address(family, "pay_to")
}

pub(super) const SCHEMES: [&str; 3] = [wire::SCHEME, upto::SCHEME, channel::SCHEME];

const KEYS: &[&str] = &[
    "request_price",
    "settle_timeout",
    "facilitator_url",
    "facilitator_headers",
    "facilitator_key_file",
    "facilitator_fee",
    "facilitate_for",
    "blocked_payers",
    "bazaar",
];

// It is written out because serde's `flatten` would lose the line of each error inside a network's table.
impl<'de> Deserialize<'de> for PaymentsConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(PaymentsVisitor)
    }
}

struct PaymentsVisitor;

impl<'de> Visitor<'de> for PaymentsVisitor {
    type Value = PaymentsConfig;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<PaymentsConfig, A::Error> {
        #[derive(Deserialize)]
        #[serde(transparent)]
        struct Timeout(#[serde(deserialize_with = "some_duration")] Option<Duration>);

        let mut config = PaymentsConfig::default();
        while let Some(key) = map.next_key::<String>()? {
            match &*key {
                "request_price" => config.request_price = map.next_value()?,
                "settle_timeout" => config.settle_timeout = map.next_value::<Timeout>()?.0,
                "facilitator_url" => config.facilitator_url = map.next_value()?,
                "facilitator_headers" => config.facilitator_headers = map.next_value()?,
                "facilitator_key_file" => config.facilitator_key_file = map.next_value()?,
                "facilitator_fee" => config.facilitator_fee = map.next_value()?,
                "facilitate_for" => config.facilitate_for = map.next_value()?,
                "blocked_payers" => config.blocked_payers = map.next_value()?,
                "bazaar" => config.bazaar = map.next_value()?,
                name => {
                    drop(config.networks.insert(name.to_owned(), map.next_value_seed(NetworkTable(name))?))
                }
            }
        }
        Ok(config)
    }
}

/// Reads the value of a key that `[payments]` does not know. Anything but a table is a mistyped key.
struct NetworkTable<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for NetworkTable<'_> {
    type Value = NetworkConfig;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<NetworkConfig, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for NetworkTable<'_> {
    type Value = NetworkConfig;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "a network's table, as `{}` is an unknown field; the fields are `{}`",
            self.0,
            KEYS.join("`, `")
        )
    }

    fn visit_str<E: de::Error>(self, _: &str) -> Result<NetworkConfig, E> {
        // The usual error would quote the text, which may be a secret.
        Err(E::unknown_field(self.0, KEYS))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<NetworkConfig, A::Error> {
        NetworkConfig::deserialize(de::value::MapAccessDeserializer::new(map))
    }
}

fn one_or_more_urls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Url>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a URL, or a list of them")]
    enum Texts {
        One(String),
        More(Vec<String>),
    }
    let texts = match Texts::deserialize(deserializer)? {
        Texts::One(text) => vec![text],
        Texts::More(texts) => texts,
    };
    // A URL may hold an API key, so the error does not quote it.
    texts
        .iter()
        .map(|text| text.parse().map_err(|why| de::Error::custom(format!("expected a URL: {why}"))))
        .collect()
}
