//! The debate server's config file. [`Config::prepare`] checks all of it before a port is opened.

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

use crate::accounts::config::AccountsConfig;
use crate::accounts::plans::Plans;
use crate::engine::Engine;
use crate::engine::settings::EngineSettings;
use crate::providers::catalogue::Catalogue;
use crate::providers::settings::{ConfigError, ModelSettings, ProviderSettings, SearchSettings};
use crate::tls::TlsConfig;

/// The provider name that `tollmesh dev` gives to the models of its `--model` flags.
const DEV_PROVIDER: &str = "local";
/// The input and output prices of those models, for a million tokens. They are made up, so that costs, caps
/// and credits can be tried locally.
const DEV_PRICES: [Usd; 2] = [Usd::micros(100_000), Usd::micros(400_000)];

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "socket_address")]
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    /// If set, the store is in this PostgreSQL database and not in the data folder.
    pub database_url: Option<DatabaseUrl>,
    #[serde(deserialize_with = "ranges")]
    pub trusted_proxies: Vec<IpNet>,
    pub(crate) tls: Option<TlsConfig>,
    pub upstream: UpstreamConfig,
    pub accounts: AccountsConfig,
    pub(crate) plans: Plans,
    providers: BTreeMap<String, ProviderSettings>,
    models: Vec<ModelSettings>,
    search: SearchSettings,
    debates: EngineSettings,
    /// Set by [`Self::add_dev_models`].
    #[serde(skip)]
    substitutes_hosted_models: bool,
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
            tls: None,
            upstream: UpstreamConfig::default(),
            accounts: AccountsConfig::default(),
            plans: Plans::default(),
            providers: BTreeMap::new(),
            models: Vec::new(),
            search: SearchSettings::default(),
            debates: EngineSettings::default(),
            substitutes_hosted_models: false,
            loopback_pages_only: false,
        }
    }
}

impl Config {
    /// Resolves relative paths against the config file's folder, loads the secrets, and checks that the keys
    /// agree with each other. `prefix` says where these keys are in `file`: `""` at the top level, or a table
    /// such as `"debate."`.
    pub fn prepare(&mut self, file: &ConfigFile, prefix: &str) -> anyhow::Result<()> {
        self.data_dir = file.folder().join(&self.data_dir);
        let searchers = [&mut self.search.brave, &mut self.search.perplexity].into_iter().flatten();
        let key_files = self.providers.values_mut().map(|provider| &mut provider.key_file);
        for path in key_files.chain(searchers.map(|searcher| &mut searcher.key_file)).flatten() {
            *path = file.folder().join(&path);
        }
        self.engine().map_err(|error| file.error(&format!("{prefix}{}", error.key), &error.problem))?;
        if let Some(tls) = &mut self.tls {
            for path in [&mut tls.certificate_file, &mut tls.key_file] {
                *path = file.folder().join(&path);
            }
            tls.acceptor().map_err(|error| {
                file.error(&format!("{prefix}tls"), &format!("cannot be used: {error:#}"))
            })?;
        }
        self.accounts.prepare(file, prefix, &self.plans)
    }

    pub(crate) fn engine(&self) -> Result<Engine, ConfigError> {
        let mut catalogue = Catalogue::new(&self.providers, &self.models, &self.search)?;
        catalogue.substitutes_hosted_models = self.substitutes_hosted_models;
        self.debates.check(&catalogue)?;
        Ok(Engine { catalogue, settings: self.debates.clone() })
    }

    /// Adds the models of `tollmesh dev --model`, which one OpenAI-compatible server at `url` serves. They
    /// also replace any hosted model that a caller names, so that each dialect's own examples work unchanged.
    pub fn add_dev_models(&mut self, url: Url, names: &[String]) {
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
                extra_body: serde_json::Map::new(),
            };
            self.models.insert(0, model);
        }
        self.substitutes_hosted_models = true;
    }

    /// Applies the defaults of `tollmesh dev` to the account keys that `file` does not set, and generates a
    /// service key if it names none.
    pub fn fill_accounts_for_dev(&mut self, file: &ConfigFile, prefix: &str) {
        let is_unset = |key: &str| !file.sets(&format!("{prefix}{key}"));
        self.accounts.fill_for_dev(&is_unset);
        self.plans.fill_for_dev(&is_unset);
        self.loopback_pages_only = true;
    }
}
