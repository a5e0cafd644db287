//! Verifies the tokens of an outside issuer, with a shared secret or with the public keys that it publishes.
//!
//! The published keys are cached, and invalid tokens cannot make us flood the issuer with requests.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tollmesh_core::time::Timestamp;
use url::Url;

use super::config::IssuerConfig;
use super::jwt::{Claims, Jwt, VerifyingKey};
use super::outbound::{self, OutboundClients, OutboundError};
use crate::error::{ApiError, INVALID_CREDENTIAL};

/// Keys older than this are fetched again, so that a key which the issuer has withdrawn stops working.
const FRESH_FOR: Duration = Duration::from_secs(600);
/// While the issuer cannot be reached, its last keys are used until they are this old.
const STALE_FOR: Duration = Duration::from_secs(86_400);
/// The least time between two fetches, however many invalid tokens arrive.
const FETCH_INTERVAL_MIN: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const KEYS_MAX: usize = 32;

pub struct Issuer {
    pub config: IssuerConfig,
    outbound: Arc<OutboundClients>,
    /// The published keys, and when they were fetched.
    keys: Mutex<Arc<(Timestamp, Vec<VerifyingKey>)>>,
    /// When the last fetch ended. The lock is held during a fetch, so that only one runs at a time.
    last_fetch: tokio::sync::Mutex<Timestamp>,
}

impl Issuer {
    pub fn new(config: IssuerConfig, outbound: Arc<OutboundClients>) -> Self {
        Self { config, outbound, keys: Mutex::default(), last_fetch: tokio::sync::Mutex::default() }
    }

    pub async fn verify(&self, token: &Jwt<'_>, now: Timestamp) -> Result<Claims, ApiError> {
        if token.uses_secret() {
            let secret = self.config.secret.as_deref().ok_or(INVALID_CREDENTIAL)?;
            return token.verified(&VerifyingKey::from_secret(secret)).ok_or(INVALID_CREDENTIAL);
        }
        let url = self.config.jwks_url.as_ref().ok_or(INVALID_CREDENTIAL)?;
        if let Some(Some(claims)) = self.try_keys(token, FRESH_FOR, now) {
            return Ok(claims);
        }
        self.refresh(url, now).await;
        let unreachable = ApiError::Unavailable("The token's issuer cannot be reached; try again later");
        self.try_keys(token, STALE_FOR, now).ok_or(unreachable)?.ok_or(INVALID_CREDENTIAL)
    }

    /// Tries the cached keys on a token. The outer `None` means that they are older than `age_max`, and the
    /// inner one that none of them signed it.
    fn try_keys(&self, token: &Jwt<'_>, age_max: Duration, now: Timestamp) -> Option<Option<Claims>> {
        let (fetched_at, keys) = &*self.keys.lock().clone();
        (now.since(*fetched_at) < age_max).then(|| keys.iter().find_map(|key| token.verified(key)))
    }

    async fn refresh(&self, url: &Url, now: Timestamp) {
        let mut last_fetch = self.last_fetch.lock().await;
        if now.since(*last_fetch) < FETCH_INTERVAL_MIN {
            return;
        }
        // Set before the fetch as well as after it, because a caller that hangs up cancels the fetch.
        *last_fetch = now;
        let began = std::time::Instant::now();
        match fetch(url, &self.outbound).await {
            Ok(keys) => *self.keys.lock() = Arc::new((now, keys)),
            Err(reason) => tracing::warn!("accounts.issuer.jwks_url gave no keys: {reason}"),
        }
        *last_fetch = now + began.elapsed();
    }
}

async fn fetch(url: &Url, outbound: &OutboundClients) -> Result<Vec<VerifyingKey>, OutboundError> {
    let request = outbound.trusted()?.get(url.clone()).timeout(FETCH_TIMEOUT);
    let set = outbound::read_json(request.send().await?.error_for_status()?).await?;
    let keys = set["keys"].as_array().ok_or(OutboundError::NoKeys)?;
    Ok(keys.iter().filter_map(VerifyingKey::from_jwk).take(KEYS_MAX).collect())
}
