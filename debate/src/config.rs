//! What the debate server is configured with.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;
use tollmesh_core::money::Usd;
use tollmesh_program::ConfigFile;
use tollmesh_program::address::{ranges, socket_address};
use tollmesh_store::postgres::DatabaseUrl;
use url::Url;

use crate::accounts::{AccountsConfig, Plans};
use crate::engine::Engine;
use crate::engine::settings::Settings;
use crate::providers::settings::{ModelSettings, ProviderSettings, SearchSettings};
use crate::providers::{Catalogue, Mistake};

/// The provider of `dev`'s `--model`s, and their prices for a million tokens: play money, so that costs,
/// caps and credits can be tried.
const DEV_PROVIDER: &str = "local";
const DEV_PRICES: [Usd; 2] = [Usd::micros(100_000), Usd::micros(400_000)];

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "socket_address")]
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    /// Holds the store, in place of the data folder.
    pub database_url: Option<DatabaseUrl>,
    #[serde(deserialize_with = "ranges")]
    pub trusted_proxies: Vec<IpNet>,
    pub upstream: UpstreamConfig,
    pub accounts: AccountsConfig,
    pub(crate) plans: Plans,
    providers: BTreeMap<String, ProviderSettings>,
    models: Vec<ModelSettings>,
    search: SearchSettings,
    debates: Settings,
    #[serde(skip)]
    stands_in: bool,
    /// Under `dev`, where anyone may spend the model keys, web pages of other sites are refused.
    #[serde(skip)]
    pub(crate) loopback_pages_only: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamConfig {
    /// Lets webhooks reach loopback. Under `dev` it follows the gateway's key of the same name.
    pub allow_loopback: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8403).into(),
            data_dir: tollmesh_program::DATA_DIR.into(),
            database_url: None,
            trusted_proxies: Vec::new(),
            upstream: UpstreamConfig::default(),
            accounts: AccountsConfig::default(),
            plans: Plans::default(),
            providers: BTreeMap::new(),
            models: Vec::new(),
            search: SearchSettings::default(),
            debates: Settings::default(),
            stands_in: false,
            loopback_pages_only: false,
        }
    }
}

impl Config {
    /// Makes paths relative to the file's folder, and checks what no one key shows. `prefix` is where
    /// these keys are in `file`: `""`, or a table such as `"debate."`.
    pub fn prepare(&mut self, file: &ConfigFile, prefix: &str) -> anyhow::Result<()> {
        self.data_dir = file.folder().join(&self.data_dir);
        let searchers = [&mut self.search.brave, &mut self.search.perplexity].into_iter().flatten();
        let key_files = self.providers.values_mut().map(|provider| &mut provider.key_file);
        for path in key_files.chain(searchers.map(|searcher| &mut searcher.key_file)).flatten() {
            *path = file.folder().join(&path);
        }
        self.engine().map_err(|(key, words)| file.error(&format!("{prefix}{key}"), &words))?;
        self.accounts.prepare(file, prefix, &self.plans)
    }

    pub(crate) fn engine(&self) -> Result<Engine, Mistake> {
        let mut catalogue = Catalogue::new(&self.providers, &self.models, &self.search)?;
        catalogue.stands_in = self.stands_in;
        self.debates.check(&catalogue)?;
        Ok(Engine { catalogue, settings: self.debates.clone() })
    }

    /// For `dev`: models on one OpenAI-compatible server, which answer to every provider's name.
    pub fn add_stand_ins(&mut self, url: Url, names: &[String]) {
        self.providers.entry(DEV_PROVIDER.into()).or_default().url = Some(url);
        let [input_price, output_price] = DEV_PRICES;
        for name in names.iter().rev() {
            self.models.retain(|model| model.id != *name);
            let (id, provider) = (name.clone(), DEV_PROVIDER.into());
            let model = ModelSettings {
                id,
                provider,
                input_price,
                output_price,
                provider_id: None,
                name: None,
                context_window: None,
                premium: false,
            };
            self.models.insert(0, model);
        }
        self.stands_in = true;
    }

    /// Gives `dev`'s values to the account keys that `file` leaves out, and a service key if it names none.
    pub fn fill_accounts_for_dev(&mut self, file: &ConfigFile, prefix: &str) {
        let leaves_out = |key: &str| !file.sets(&format!("{prefix}{key}"));
        self.accounts.fill_for_dev(&leaves_out);
        self.plans.fill_for_dev(&leaves_out);
        self.loopback_pages_only = true;
    }
}
