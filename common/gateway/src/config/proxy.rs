//! The `[proxy]` table.

use serde::Deserialize;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProxyConfig {
    /// If it is false there is no `POST /proxy`, so callers reach only the targets.
    pub enabled: bool,
}

impl Default for ProxyConfig {
    fn default() -> Self {
        Self { enabled: true }
    }
}
