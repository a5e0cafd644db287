//! Tokens that somebody else signs, with a shared secret or with the keys that it publishes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use tollmesh_core::time::Timestamp;
use url::Url;

use super::Refusal;
use super::caller::UNKNOWN;
use super::config::IssuerConfig;
use super::jwt::{Claims, Jwt, Verifier};
use super::web::{self, Web};

/// After this the keys are fetched again, so that a withdrawn one stops working.
const FRESH_FOR: Duration = Duration::from_secs(600);
/// While the issuer is down, its last keys serve for this long.
const STALE_FOR: Duration = Duration::from_secs(86_400);
/// However many bad tokens arrive, the issuer is asked no more often.
const BETWEEN_FETCHES: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const KEYS_MAX: usize = 32;

pub struct Issuer {
    pub config: IssuerConfig,
    keys: Mutex<Arc<(Timestamp, Vec<Verifier>)>>,
    /// When the last fetch ended. Held during one.
    asked_at: tokio::sync::Mutex<Timestamp>,
}

impl Issuer {
    pub fn new(config: IssuerConfig) -> Self {
        Self { config, keys: Mutex::default(), asked_at: tokio::sync::Mutex::default() }
    }

    pub async fn verify(&self, token: &Jwt<'_>, web: &Web, now: Timestamp) -> Result<Claims, Refusal> {
        if token.head.alg == "HS256" {
            let secret = self.config.secret.as_deref().ok_or(UNKNOWN)?;
            return token.verified(&Verifier::secret(secret)).ok_or(UNKNOWN);
        }
        let url = self.config.jwks_url.as_ref().ok_or(UNKNOWN)?;
        if let Some(Some(claims)) = self.try_keys(token, FRESH_FOR, now) {
            return Ok(claims);
        }
        self.refresh(url, web, now).await;
        let unreachable = Refusal::Unavailable("The token's issuer cannot be reached; try again later");
        self.try_keys(token, STALE_FOR, now).ok_or(unreachable)?.ok_or(UNKNOWN)
    }

    /// `None` if we have no keys that are so young.
    fn try_keys(&self, token: &Jwt<'_>, age_max: Duration, now: Timestamp) -> Option<Option<Claims>> {
        let (fetched_at, keys) = &*self.keys.lock().clone();
        (now.since(*fetched_at) < age_max).then(|| keys.iter().find_map(|key| token.verified(key)))
    }

    async fn refresh(&self, url: &Url, web: &Web, now: Timestamp) {
        let mut asked_at = self.asked_at.lock().await;
        if now.since(*asked_at) < BETWEEN_FETCHES {
            return;
        }
        // Also before the fetch, since a caller that hangs up ends it.
        *asked_at = now;
        let began = std::time::Instant::now();
        match fetch(url, web).await {
            Ok(keys) => *self.keys.lock() = Arc::new((now, keys)),
            Err(why) => tracing::warn!("accounts.issuer.jwks_url gave no keys: {why}"),
        }
        *asked_at = now + began.elapsed();
    }
}

async fn fetch(url: &Url, web: &Web) -> Result<Vec<Verifier>, String> {
    let request = web.operators()?.get(url.clone()).timeout(FETCH_TIMEOUT);
    let response =
        request.send().await.and_then(|response| response.error_for_status()).map_err(web::cause)?;
    let set: Value = web::json(response).await?;
    let keys = set["keys"].as_array().ok_or("its answer has no list of keys")?;
    Ok(keys.iter().filter_map(Verifier::from_jwk).take(KEYS_MAX).collect())
}
