//! What SIGHUP changes in a running gateway: prices, limits, targets and certificates, all or none.

use anyhow::anyhow;

use crate::config::{Config, ConfigFile};
use crate::gateway::Gateway;
use crate::targets;

/// Whether a change to this dotted key takes effect without a restart.
fn is_reloaded(key: &str) -> bool {
    key.starts_with("limits.")
        || key.starts_with("targets.")
        || matches!(key, "tls.certificate_file" | "tls.key_file" | "debate_price")
        || (key.starts_with("payments.")
            && (key.ends_with(".request_price") || key.ends_with(".minimum_charge")))
}

/// Logs how a reload went. `first` is the file as it was at the start.
pub fn report(first: &ConfigFile, reloaded: anyhow::Result<ConfigFile>) {
    match reloaded {
        Err(error) => tracing::error!("the config was not reloaded, and the old one stays: {error:#}"),
        Ok(file) => {
            let waiting: Vec<_> =
                file.differences(first).into_iter().filter(|key| !is_reloaded(key)).collect();
            if !waiting.is_empty() {
                tracing::warn!("these changes need a restart: {}", waiting.join(", "));
            }
            tracing::info!("the config was reloaded");
        }
    }
}

impl Gateway {
    /// Work that has begun keeps the terms that it was sold on.
    pub fn reload(&self, config: &Config, file: &ConfigFile) -> anyhow::Result<()> {
        config.check(file)?;
        let catalog = targets::catalog(&config.targets, &config.limits)
            .map_err(|(key, words)| file.error(&key, &words))?;
        let certificate = config.tls.as_ref().map(|tls| tls.certificate()).transpose();
        let certificate = certificate.map_err(|words| file.error("tls", &words))?.flatten();
        // The last that can fail.
        self.base.till.cashier.reprice(&config.payments).map_err(|error| anyhow!("{error}"))?;
        self.base.catalog.set(catalog);
        self.base.journal.set_limits(config.limits);
        self.base.upstream.limits.set(config.limits);
        self.base.budget.resize(config.limits.in_flight_size);
        let from_files = self.base.config.tls.as_ref().is_some_and(|tls| tls.acme.is_none());
        if let Some((certificates, certificate)) =
            self.certificates.as_ref().zip(certificate).filter(|_| from_files)
        {
            certificates.set(certificate);
        }
        Ok(())
    }
}
