//! An account, the indexes that find it, and its sessions.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use tollmesh_core::time::Timestamp;

use super::caller::UNKNOWN;
use super::jwt::{self, Jwt, Verifier};
use super::{Accounts, Refusal, fingerprint};
use crate::record::new_id;
use crate::store::{Read, Span, StoreError, Transaction};

/// The `iss` and `aud` of our own tokens.
const OURS: &str = "tollmesh-debate";
pub(super) const EMAIL_CHARS_MAX: usize = 254;

#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    pub id: String,
    pub email: Option<String>,
    pub display_name: Option<String>,
    pub plan: String,
    /// Consensable credits a month, for one member of a team.
    pub seat_cap: Option<u64>,
    pub is_disabled: bool,
    /// Tokens of ours that carry another number are refused.
    pub sign_outs: u64,
    pub model_config: Option<ModelConfig>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

/// A saved one has `auto_mode` off. Its models may since have left the config.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ModelConfig {
    pub auto_mode: bool,
    pub num_debaters: usize,
    pub debaters: Vec<String>,
    pub adjudicator: String,
    pub synthesizer: String,
    pub max_rounds: u32,
}

impl Account {
    pub fn new(email: Option<String>, plan: &str, now: Timestamp) -> Self {
        Self {
            id: new_id(),
            email,
            display_name: None,
            plan: plan.to_owned(),
            seat_cap: None,
            is_disabled: false,
            sign_outs: 0,
            model_config: None,
            created_at: now,
            updated_at: now,
        }
    }

    pub fn row(id: &str) -> String {
        format!("account/{id}")
    }

    /// Several accounts may have one address, since an issuer need not have verified it.
    pub async fn ids_by_email(store: &impl Read, email: &str) -> Result<Vec<String>, StoreError> {
        store.values(&Span::under(email_rows(email)), 10).await
    }

    pub fn insert(&self, change: &mut Transaction) {
        if let Some(email) = &self.email {
            change.put(format!("{}{}", email_rows(email), self.id), &self.id);
        }
        change.put(Self::row(&self.id), self);
    }

    pub fn check_enabled(&self) -> Result<(), Refusal> {
        if self.is_disabled { Err(DISABLED) } else { Ok(()) }
    }
}

pub(super) const DISABLED: Refusal = Refusal::Forbidden("This account is disabled");

fn email_rows(email: &str) -> String {
    format!("email/{}/", fingerprint(&email.trim().to_lowercase()))
}

impl Accounts {
    pub(super) async fn change_account(
        &self,
        id: &str,
        edit: impl FnOnce(&mut Account),
    ) -> Result<Account, StoreError> {
        let mut change = self.store.begin().await;
        let mut account: Account = change.expect(&Account::row(id)).await?;
        edit(&mut account);
        account.updated_at = self.now();
        change.put(Account::row(id), &account);
        change.commit().await.map(|()| account)
    }

    /// Created on `plan` when it is first asked for.
    pub(super) async fn account_of_subject(
        &self,
        subject: &str,
        issuer: &str,
        email: Option<&str>,
        plan: &str,
    ) -> Result<Account, StoreError> {
        let row = format!("subject/{}/{}", fingerprint(issuer), fingerprint(subject));
        if let Some(id) = self.store.get::<String>(&row).await? {
            return self.store.expect(&Account::row(&id)).await;
        }
        let mut change = self.store.begin().await;
        let account = match change.get::<String>(&row).await? {
            Some(id) => change.expect(&Account::row(&id)).await?,
            None => {
                let email = email.filter(|email| (1..=EMAIL_CHARS_MAX).contains(&email.len()));
                let account = Account::new(email.map(str::to_owned), plan, self.now());
                account.insert(&mut change);
                change.put(row, &account.id);
                account
            }
        };
        change.commit().await.map(|()| account)
    }

    pub(super) fn session_token(&self, account: &Account, life: Duration) -> String {
        let now = self.now();
        let claims = json!({
            "iss": OURS, "aud": OURS, "sub": account.id, "sign_outs": account.sign_outs,
            "iat": now.seconds(), "exp": (now + life).millis().div_ceil(1000),
        });
        jwt::sign(&claims, &self.secret)
    }

    pub(super) async fn use_session(&self, token: &str) -> Result<Account, Refusal> {
        let token = Jwt::parse(token).ok_or(UNKNOWN)?;
        if let Some(claims) = token.verified(&Verifier::secret(&self.secret)) {
            let id = claims.subject(OURS, OURS, self.now())?;
            let account: Account = self.store.get(&Account::row(id)).await?.ok_or(UNKNOWN)?;
            return if claims.sign_outs == Some(account.sign_outs) { Ok(account) } else { Err(UNKNOWN) };
        }
        let issuer = self.issuer.as_ref().ok_or(UNKNOWN)?;
        let claims = issuer.verify(&token, &self.web, self.now()).await?;
        let config = &issuer.config;
        let subject = claims.subject(&config.iss, &config.aud, self.now())?;
        Ok(self.account_of_subject(subject, &config.iss, claims.email.as_deref(), &config.plan).await?)
    }
}
