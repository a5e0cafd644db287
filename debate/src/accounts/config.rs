//! The config file's `[accounts]` table, and the secrets that it names.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tollmesh_core::setting::duration;
use tollmesh_program::ConfigFile;
use url::Url;

use super::outbound::is_secure;
use super::plans::{self, Plans};
use crate::ids::random_hex;

const SECRET_CHARS_MIN: usize = 16;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccountsConfig {
    pub allow_anonymous: bool,
    service_key_file: Option<PathBuf>,
    /// The key that a gateway which sells this server sends as `Authorization: Bearer`.
    #[serde(skip)]
    pub service_key: Option<String>,
    /// The key that encrypts auto-refill's balance keys. By default it is in the data folder.
    pub sealing_key_file: Option<PathBuf>,
    /// How long an account's debates stay in its history. By default they stay for ever.
    #[serde(deserialize_with = "some_duration")]
    pub keep_history_for: Option<Duration>,
    /// Where a gateway sells this server. Checkouts are paid there.
    pub(super) target_url: Option<Url>,
    pub upgrade_url: Option<Url>,
    pub support_contact: Option<String>,
    /// While this many debates are running, a new one gets 503. One caller may run three quarters of them.
    pub(super) debates_at_once: usize,
    /// How long webhook deliveries, and debates that belong to no account, are kept.
    #[serde(deserialize_with = "duration")]
    pub(super) keep_for: Duration,
    /// How long a stop waits for running debates before it cancels them.
    #[serde(rename = "stop_patience", deserialize_with = "duration")]
    pub(super) drain_timeout: Duration,
    pub(super) dissensus_per_minute: DissensusRates,
    pub(super) issuer: Option<IssuerConfig>,
}

impl Default for AccountsConfig {
    fn default() -> Self {
        Self {
            allow_anonymous: false,
            service_key_file: None,
            service_key: None,
            sealing_key_file: None,
            keep_history_for: None,
            target_url: None,
            upgrade_url: None,
            support_contact: None,
            debates_at_once: 1_000,
            keep_for: Duration::from_secs(30 * 86_400),
            drain_timeout: Duration::from_secs(20),
            dissensus_per_minute: DissensusRates::default(),
            issuer: None,
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DissensusRates {
    pub validate: u64,
    pub stream: u64,
    pub card: u64,
    pub metrics: u64,
}

impl Default for DissensusRates {
    fn default() -> Self {
        Self { validate: 10, stream: 10, card: 20, metrics: 120 }
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    pub iss: String,
    pub aud: String,
    secret_file: Option<PathBuf>,
    #[serde(skip)]
    pub secret: Option<String>,
    pub jwks_url: Option<Url>,
    /// The plan of the accounts that this issuer's tokens create.
    #[serde(default = "free")]
    pub plan: String,
}

fn some_duration<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

fn free() -> String {
    plans::FREE.into()
}

impl AccountsConfig {
    pub(crate) fn prepare(&mut self, file: &ConfigFile, prefix: &str, plans: &Plans) -> anyhow::Result<()> {
        let error = |key: &str, message: &str| file.error(&format!("{prefix}accounts.{key}"), message);
        let secret = |key: &str, path: &Option<PathBuf>| {
            let read = |path: &PathBuf| read_secret(&file.folder().join(path));
            path.as_ref().map(read).transpose().map_err(|reason| error(key, &reason))
        };
        if let Some(key) = secret("service_key_file", &self.service_key_file)? {
            self.service_key = Some(key);
        }
        self.sealing_key_file = self.sealing_key_file.take().map(|path| file.folder().join(path));
        let is_base = |url: &Url| is_secure(url) && url.query().is_none() && url.fragment().is_none();
        if self.target_url.as_ref().is_some_and(|url| !is_base(url)) {
            let expected = "cannot be a base; expected a URL such as \"https://proxy.example.com/t/debate\"";
            return Err(error("target_url", expected));
        }
        if self.debates_at_once == 0 {
            return Err(error("debates_at_once", "is 0; expected more"));
        }
        let Some(issuer) = &mut self.issuer else { return Ok(()) };
        issuer.secret = secret("issuer.secret_file", &issuer.secret_file)?;
        if issuer.secret.is_none() && issuer.jwks_url.is_none() {
            return Err(error("issuer", "has no key; expected secret_file, jwks_url or both"));
        }
        if issuer.jwks_url.as_ref().is_some_and(|url| !is_secure(url)) {
            return Err(error("issuer.jwks_url", "is not https; only a loopback address may be http"));
        }
        issuer.plan =
            plans.canonical_name(&issuer.plan).map_err(|reason| error("issuer.plan", &reason.to_string()))?;
        Ok(())
    }

    pub(crate) fn fill_for_dev(&mut self, is_unset: &dyn Fn(&str) -> bool) {
        self.service_key.get_or_insert_with(random_hex::<32>);
        if is_unset("accounts.allow_anonymous") {
            self.allow_anonymous = true;
        }
        if is_unset("accounts.stop_patience") {
            self.drain_timeout = Duration::from_secs(2);
        }
        if is_unset("accounts.dissensus_per_minute") {
            self.dissensus_per_minute =
                DissensusRates { validate: 100, stream: 100, card: 100, metrics: 300 };
        }
    }
}

fn read_secret(path: &Path) -> Result<String, String> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| format!("is {}, which cannot be read: {error}", path.display()))?;
    let secret = text.trim_start_matches('\u{feff}').trim();
    if secret.len() < SECRET_CHARS_MIN || secret.contains(char::is_control) {
        return Err(format!("holds no secret; expected one line of at least {SECRET_CHARS_MIN} characters"));
    }
    Ok(secret.to_owned())
}
