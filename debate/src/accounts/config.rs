//! The `[accounts]` table.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tollmesh_core::setting::duration;
use tollmesh_program::ConfigFile;
use url::{Host, Url};

use super::{Plans, plans, random_hex};

const SECRET_CHARS_MIN: usize = 16;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccountsConfig {
    pub allow_anonymous: bool,
    service_key_file: Option<PathBuf>,
    /// What a gateway that sells this server sends as `Authorization: Bearer`.
    #[serde(skip)]
    pub service_key: Option<String>,
    pub(super) target_url: Option<Url>,
    pub(super) upgrade_url: Option<Url>,
    pub(super) support_contact: Option<String>,
    /// Past it, a debate gets 503.
    pub(super) debates_at_once: usize,
    /// For debates that belong to no account, and for webhook deliveries.
    #[serde(deserialize_with = "duration")]
    pub(super) keep_for: Duration,
    #[serde(deserialize_with = "duration")]
    pub(super) stop_patience: Duration,
    pub(super) dissensus_per_minute: DissensusRates,
    pub(super) issuer: Option<IssuerConfig>,
}

impl Default for AccountsConfig {
    fn default() -> Self {
        Self {
            allow_anonymous: false,
            service_key_file: None,
            service_key: None,
            target_url: None,
            upgrade_url: None,
            support_contact: None,
            debates_at_once: 1_000,
            keep_for: Duration::from_secs(30 * 86_400),
            stop_patience: Duration::from_secs(20),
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
    /// For an account that its first token creates.
    #[serde(default = "free")]
    pub plan: String,
}

fn free() -> String {
    plans::FREE.into()
}

impl AccountsConfig {
    pub(crate) fn prepare(&mut self, file: &ConfigFile, prefix: &str, plans: &Plans) -> anyhow::Result<()> {
        let error = |key: &str, message: &str| file.error(&format!("{prefix}accounts.{key}"), message);
        let secret = |key: &str, path: &Option<PathBuf>| {
            let read = |path: &PathBuf| read_secret(&file.folder().join(path));
            path.as_ref().map(read).transpose().map_err(|why| error(key, &why))
        };
        if let Some(key) = secret("service_key_file", &self.service_key_file)? {
            self.service_key = Some(key);
        }
        let is_base = |url: &Url| is_private(url) && url.query().is_none() && url.fragment().is_none();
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
        if issuer.jwks_url.as_ref().is_some_and(|url| !is_private(url)) {
            return Err(error("issuer.jwks_url", "is not https; only a loopback address may be http"));
        }
        issuer.plan = plans.name_of(&issuer.plan).map_err(|why| error("issuer.plan", &why))?;
        Ok(())
    }

    pub(crate) fn fill_for_dev(&mut self, leaves_out: &dyn Fn(&str) -> bool) {
        self.service_key.get_or_insert_with(random_hex::<32>);
        if leaves_out("accounts.allow_anonymous") {
            self.allow_anonymous = true;
        }
        if leaves_out("accounts.stop_patience") {
            self.stop_patience = Duration::from_secs(2);
        }
        if leaves_out("accounts.dissensus_per_minute") {
            self.dissensus_per_minute =
                DissensusRates { validate: 100, stream: 100, card: 100, metrics: 300 };
        }
    }
}

/// Whether nobody on the way can read or change what is sent to `url`.
pub(super) fn is_private(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback)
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
