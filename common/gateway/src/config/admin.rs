//! The `[admin]` table.

use serde::Deserialize;
use tollmesh_core::digest::Hasher;

pub(crate) const TOKEN_CHARS_MIN: usize = 16;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminConfig {
    /// Without one, it derives from the journal's key.
    pub token: Option<String>,
    /// Which figures need no token: all of them if `true`, none if `false`, and if it is unset all but money.
    pub public_totals: Option<bool>,
}

impl AdminConfig {
    pub fn token_for(&self, server_key: &[u8; 32]) -> String {
        let derived = || Hasher::new("admin token").part(server_key).finish().to_string();
        self.token.as_deref().map_or_else(derived, |token| token.trim().to_owned())
    }
}
