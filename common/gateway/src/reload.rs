//! What SIGHUP changes in a running gateway: prices, limits, targets, denied hosts and certificates, all or none.

use crate::config::ConfigFile;

/// Whether a change to this dotted key takes effect without a restart.
fn is_reloaded(key: &str) -> bool {
    key.starts_with("limits.")
        || key.starts_with("targets.")
        || matches!(key, "upstream.denied_hosts" | "node.ports" | "node.tunnels")
        || matches!(key, "tls.certificate_file" | "tls.key_file" | "debate_price" | "payments.blocked_payers")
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
