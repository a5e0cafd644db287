//! Session tokens: the ones that this server signs, and those of an outside issuer.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::account::{Account, AccountDirectory};
use super::issuer::Issuer;
use super::jwt::{self, Jwt, VerifyingKey};
use super::plans;
use crate::clock::Clock;
use crate::error::{ApiError, INVALID_CREDENTIAL};
use crate::store::{ReadRows, Store, StoreError};

/// The `iss` and `aud` of our own tokens.
const OWN_ISSUER: &str = "tollmesh-debate";
const DEV_TOKEN_TTL: Duration = Duration::from_secs(365 * 86_400);

pub struct Sessions {
    store: Store,
    clock: Clock,
    directory: Arc<AccountDirectory>,
    /// Signs our own tokens. It is kept sealed in the store, so that they stay valid after a restart.
    secret: String,
    issuer: Option<Issuer>,
}

impl Sessions {
    pub(super) fn new(
        store: Store,
        clock: Clock,
        directory: Arc<AccountDirectory>,
        secret: String,
        issuer: Option<Issuer>,
    ) -> Self {
        Self { store, clock, directory, secret, issuer }
    }

    /// Returns a token of the account that `tollmesh dev` hands out, which has no limits.
    pub async fn dev_token(&self) -> Result<String, StoreError> {
        let email = Some("dev@tollmesh.test");
        let account = self.directory.find_or_create_subject("dev", "", email, plans::UNLIMITED).await?;
        Ok(self.token(&account, DEV_TOKEN_TTL))
    }

    pub(super) fn token(&self, account: &Account, ttl: Duration) -> String {
        let now = self.clock.now();
        let claims = json!({
            "iss": OWN_ISSUER, "aud": OWN_ISSUER, "sub": account.id, "sign_outs": account.sign_outs,
            "iat": now.seconds(), "exp": (now + ttl).millis().div_ceil(1000),
        });
        jwt::sign(&claims, &self.secret)
    }

    /// Returns the account that a token is for. An outside issuer's first token for a subject creates one.
    pub(super) async fn authenticate(&self, token: &str) -> Result<Account, ApiError> {
        let token = Jwt::parse(token).ok_or(INVALID_CREDENTIAL)?;
        if let Some(claims) = token.verified(&VerifyingKey::from_secret(&self.secret)) {
            let id = claims.subject(OWN_ISSUER, OWN_ISSUER, self.clock.now())?;
            let account: Account = self.store.get(&Account::row(id)).await?.ok_or(INVALID_CREDENTIAL)?;
            return if claims.sign_outs == Some(account.sign_outs) {
                Ok(account)
            } else {
                Err(INVALID_CREDENTIAL)
            };
        }
        let issuer = self.issuer.as_ref().ok_or(INVALID_CREDENTIAL)?;
        let claims = issuer.verify(&token, self.clock.now()).await?;
        let config = &issuer.config;
        let subject = claims.subject(&config.iss, &config.aud, self.clock.now())?;
        Ok(self
            .directory
            .find_or_create_subject(subject, &config.iss, claims.email.as_deref(), &config.plan)
            .await?)
    }
}
