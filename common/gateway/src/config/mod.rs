//! What every gateway is configured with.

mod admin;
mod payouts;
mod proxy;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::session::SessionsConfig;
use tollmesh_core::targets::Catalog;
use tollmesh_program::address::ranges;
use tollmesh_settlement::PaymentsConfig;
use tollmesh_store::cache::CacheConfig;
use tollmesh_store::postgres::DatabaseUrl;
use url::Url;

use self::admin::{AdminConfig, TOKEN_CHARS_MIN};
use self::proxy::ProxyConfig;
use crate::targets::{self, TargetsConfig};
use crate::tls::TlsConfig;
use crate::upstream::UpstreamConfig;

pub use self::payouts::PayoutsConfig;
pub use tollmesh_program::ConfigFile;
pub use tollmesh_program::address::{parse_socket_address, socket_address};

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "socket_address")]
    pub listen: SocketAddr,
    pub public_url: Option<Url>,
    pub data_dir: PathBuf,
    /// Holds the journal, in place of the data folder.
    pub database_url: Option<DatabaseUrl>,
    /// Where nodes reach this one of the coordinators that share a database.
    pub direct_url: Option<Url>,
    #[serde(deserialize_with = "ranges")]
    pub trusted_proxies: Vec<IpNet>,
    pub tls: Option<TlsConfig>,
    pub admin: AdminConfig,
    /// Logs a line for each request.
    pub access_log: bool,
    pub upstream: UpstreamConfig,
    pub cache: CacheConfig,
    pub limits: Limits,
    pub payments: PaymentsConfig,
    pub payouts: PayoutsConfig,
    pub proxy: ProxyConfig,
    pub sessions: SessionsConfig,
    pub targets: TargetsConfig,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8402).into(),
            public_url: None,
            data_dir: tollmesh_program::DATA_DIR.into(),
            database_url: None,
            direct_url: None,
            trusted_proxies: Vec::new(),
            tls: None,
            admin: AdminConfig::default(),
            access_log: false,
            upstream: UpstreamConfig::default(),
            cache: CacheConfig::default(),
            limits: Limits::default(),
            payments: PaymentsConfig::default(),
            payouts: PayoutsConfig::default(),
            proxy: ProxyConfig::default(),
            sessions: SessionsConfig::default(),
            targets: TargetsConfig::default(),
        }
    }
}

impl Config {
    /// Reads all of `file` but for the `others`, which are a daemon's own tables. Paths in it are
    /// relative to its folder.
    pub fn read(file: &ConfigFile, others: &[&str]) -> anyhow::Result<Self> {
        let mut config: Self = file.read(|table| !others.contains(&table))?;
        let folder = file.folder();
        config.data_dir = folder.join(&config.data_dir);
        config.upstream.ca_file = config.upstream.ca_file.map(|path| folder.join(path));
        config.payments.rebase_paths(folder);
        if let Some(tls) = &mut config.tls {
            tls.rebase_paths(folder);
            // A node without one proves its own name, through its coordinator.
            let host = config.public_url.as_ref().and_then(Url::domain).filter(|_| !file.sets("node"));
            if let Some(acme) = tls.acme.as_mut().filter(|acme| acme.domains.is_empty()) {
                acme.domains.extend(host.map(str::to_owned));
                let sold =
                    config.targets.values().flat_map(|target| &target.hosts).filter(|_| host.is_some());
                acme.domains.extend(sold.map(|name| name.trim().to_lowercase()));
                if acme.domains.is_empty() && !file.sets("node") {
                    return Err(
                        file.error("tls.acme.domains", "is missing, and public_url has no name either")
                    );
                }
            }
        }
        let files =
            config.targets.values_mut().flat_map(|target| [&mut target.credential_file, &mut target.openapi]);
        for path in files.flatten() {
            *path = folder.join(&path);
        }
        Ok(config)
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// For a flag, which is parsed here because the parser of flags would quote its password.
    pub fn set_database_url(&mut self, flag: Option<&str>) -> anyhow::Result<()> {
        if let Some(flag) = flag {
            self.database_url = Some(flag.parse().map_err(|why| anyhow::anyhow!("--database-url: {why}"))?);
        }
        Ok(())
    }

    /// The part of [`Self::check`] that holds for a daemon that sells nothing.
    pub fn check_serving(&self, file: &ConfigFile) -> anyhow::Result<()> {
        if let Some((key, expected)) = self.limits.fault() {
            return Err(file.error(&format!("limits.{key}"), &format!("is out of range; {expected}")));
        }
        if let Some((key, expected)) = self.sessions.fault() {
            return Err(file.error(&format!("sessions.{key}"), &format!("is out of range; {expected}")));
        }
        if let Some((key, expected)) = self.proxy.fault() {
            return Err(file.error(&format!("proxy.{key}"), &format!("is out of range; {expected}")));
        }
        let is_base = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.query().is_none()
                && url.fragment().is_none()
                && url.username().is_empty()
        };
        for (key, url) in [("public_url", &self.public_url), ("direct_url", &self.direct_url)] {
            if url.as_ref().is_some_and(|url| !is_base(url)) {
                return Err(file.error(
                    key,
                    "cannot be a base; expected an http or https URL such as \"https://proxy.example.com\"",
                ));
            }
        }
        Ok(())
    }

    /// Checks what no one key shows, once flags and defaults have had their say.
    pub fn check(&self, file: &ConfigFile) -> anyhow::Result<MoneyKind> {
        Ok(self.check_with_catalog(file)?.0)
    }

    /// The same, for a caller that needs the targets too, since a large OpenAPI file is slow to read again.
    pub fn check_with_catalog(&self, file: &ConfigFile) -> anyhow::Result<(MoneyKind, Catalog)> {
        self.check_serving(file)?;
        let catalog =
            targets::catalog(&self.targets, &self.limits).map_err(|(key, words)| file.error(&key, &words))?;
        if let Some(target) =
            self.public_url.as_ref().and_then(Url::domain).and_then(|own| catalog.by_host(own))
        {
            let words = "lists the name in public_url, which the gateway needs for its own routes";
            return Err(file.error(&format!("targets.{}.hosts", target.name), words));
        }
        let kind = self.payments.check().map_err(|error| {
            let path = error.key.map_or_else(|| error.table.clone(), |key| format!("{}.{key}", error.table));
            file.error(&path, &error.message)
        })?;
        if kind == MoneyKind::Sandbox && !self.listen.ip().to_canonical().is_loopback() {
            let expected = format!(
                "is {}; expected a loopback address, since the sandbox takes play money",
                self.listen
            );
            return Err(file.error("listen", &expected));
        }
        if let Some(tls) = &self.tls {
            tls.certificate().map_err(|words| file.error("tls", &words))?;
        }
        let is_token =
            |token: &str| token.len() >= TOKEN_CHARS_MIN && token.bytes().all(|byte| byte.is_ascii_graphic());
        if self.admin.token.as_deref().is_some_and(|token| !is_token(token.trim())) {
            return Err(file.error(
                "admin.token",
                &format!("must be one word of at least {TOKEN_CHARS_MIN} ASCII characters"),
            ));
        }
        if self.database_url.is_some() {
            self.check_sharing(file)?;
        }
        Ok((kind, catalog))
    }

    fn check_sharing(&self, file: &ConfigFile) -> anyhow::Result<()> {
        if self.listen.ip().is_unspecified() && self.direct_url.is_none() {
            let why = "is missing; with a database, nodes must be told where to reach each coordinator";
            return Err(file.error("direct_url", why));
        }
        // Two coordinators could each tell a seller that one payment had settled.
        if self.payments.serves_as_facilitator() {
            return Err(file.error(
                "database_url",
                "cannot go with serving as a facilitator; use a daemon of its own for that",
            ));
        }
        Ok(())
    }
}
