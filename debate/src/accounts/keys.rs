//! Creates, changes and checks API keys. A key itself is never stored: only its fingerprint and its first few
//! characters are.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

use super::account::Account;
use super::plans::{Limit, Plan, Plans};
use super::running::RunningDebates;
use crate::clock::Clock;
use crate::error::{ApiError, INVALID_CREDENTIAL, Resource};
use crate::ids::{fingerprint, new_id, random_hex};
use crate::store::{KeyRange, ReadRows, Store, StoreError};

/// The most keys of one kind that an account holds, whatever its plan. At the limit, a new key replaces the
/// oldest revoked one.
const KEYS_MAX: usize = 1_000;
/// `last_used_at` is updated at most this often, so that most requests need no write.
const USE_PRECISION: Duration = Duration::from_secs(60);
const SHOWN_CHARS: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyKind {
    Consensable,
    DebateTalk,
}

impl KeyKind {
    pub fn of(token: &str) -> Option<Self> {
        [Self::Consensable, Self::DebateTalk].into_iter().find(|kind| token.starts_with(kind.prefix()))
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::Consensable => "cnsk_",
            Self::DebateTalk => "dt_live_",
        }
    }

    fn limit(self, plan: &Plan) -> Limit {
        match self {
            Self::Consensable => plan.consensable_keys,
            Self::DebateTalk => plan.debatetalk_keys,
        }
    }

    pub fn check_allowed(self, plan: &Plan) -> Result<(), ApiError> {
        match self.limit(plan).exceeded_by(1) {
            Some(_) => {
                Err(ApiError::UpgradeRequired("This plan has no API keys; an upgrade is required".into()))
            }
            None => Ok(()),
        }
    }

    fn rows(self, account: &str) -> String {
        format!("key/{account}/{}/", self.prefix())
    }

    fn check_key_limit(self, keys: &[ApiKey], plan: &Plan, now: Timestamp) -> Result<(), ApiError> {
        let active = keys.iter().filter(|key| key.check(now).is_ok()).count() as u64;
        let Some(limit) = self.limit(plan).exceeded_by(active + 1) else { return Ok(()) };
        let message = format!("This plan allows {limit} active API keys; revoke one first");
        Err(if self == Self::Consensable {
            ApiError::Conflict(message)
        } else {
            ApiError::UpgradeRequired(message)
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ApiKey {
    pub id: String,
    pub account: String,
    pub kind: KeyKind,
    pub name: String,
    pub prefix: String,
    fingerprint: String,
    pub is_active: bool,
    pub created_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

impl ApiKey {
    pub fn row(&self) -> String {
        format!("{}{}", self.kind.rows(&self.account), self.id)
    }

    pub fn check(&self, now: Timestamp) -> Result<(), ApiError> {
        let reason = match self {
            Self { revoked_at: Some(_), .. } => "The API key was revoked",
            Self { is_active: false, .. } => "The API key is disabled",
            Self { expires_at: Some(end), .. } if *end <= now => "The API key has expired",
            _ => return Ok(()),
        };
        Err(ApiError::Unauthorized(reason))
    }
}

fn fingerprint_row(fingerprint: &str) -> String {
    format!("key-by-fingerprint/{fingerprint}")
}

/// Returns an account's keys of one kind, newest first, including the revoked ones.
pub async fn list(store: &impl ReadRows, account: &str, kind: KeyKind) -> Result<Vec<ApiKey>, StoreError> {
    let mut keys: Vec<ApiKey> = store.values(&KeyRange::under(kind.rows(account)), KEYS_MAX).await?;
    keys.sort_by_key(|key| std::cmp::Reverse(key.created_at));
    Ok(keys)
}

pub struct ApiKeys {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) plans: Plans,
    pub(super) running: Arc<RunningDebates>,
}

impl ApiKeys {
    /// Creates a key. Its secret text is returned too, and cannot be recovered later.
    pub async fn create(
        &self,
        account: &Account,
        kind: KeyKind,
        name: String,
        expires_at: Option<Timestamp>,
    ) -> Result<(ApiKey, String), ApiError> {
        let mut transaction = self.store.begin().await;
        let keys = list(&transaction, &account.id, kind).await?;
        kind.check_key_limit(&keys, &self.plans.get(&account.plan), self.clock.now())?;
        if keys.len() >= KEYS_MAX {
            let full = || ApiError::Conflict(format!("An account holds {KEYS_MAX} keys; revoke one first"));
            let oldest = keys.iter().rfind(|key| key.revoked_at.is_some()).ok_or_else(full)?;
            transaction.delete(oldest.row());
            transaction.delete(fingerprint_row(&oldest.fingerprint));
        }
        let text = format!("{}{}", kind.prefix(), random_hex::<24>());
        let key = ApiKey {
            id: new_id(),
            account: account.id.clone(),
            kind,
            name,
            prefix: text[..kind.prefix().len() + SHOWN_CHARS].to_owned(),
            fingerprint: fingerprint(&text),
            is_active: true,
            created_at: self.clock.now(),
            last_used_at: None,
            expires_at,
            revoked_at: None,
        };
        transaction.put(fingerprint_row(&key.fingerprint), &key.row());
        transaction.put(key.row(), &key);
        transaction.commit().await?;
        Ok((key, text))
    }

    /// Edits a key that is not revoked. If the edit makes the key invalid, its running debates are cancelled.
    pub async fn update(
        &self,
        account: &Account,
        kind: KeyKind,
        id: &str,
        edit: impl FnOnce(&mut ApiKey),
    ) -> Result<ApiKey, ApiError> {
        let (mut transaction, now) = (self.store.begin().await, self.clock.now());
        let keys = list(&transaction, &account.id, kind).await?;
        let old = keys.iter().find(|key| key.id == id && key.revoked_at.is_none());
        let old = old.ok_or(ApiError::NotFound(Resource::Key))?;
        let mut key = old.clone();
        edit(&mut key);
        match key.check(now) {
            Ok(()) if old.check(now).is_err() => {
                kind.check_key_limit(&keys, &self.plans.get(&account.plan), now)?
            }
            Ok(()) => {}
            // This happens while the transaction is open, so no debate can be admitted with the key between
            // the cancellation and the commit.
            Err(reason) => self.running.cancel(|debate| debate.key_id.as_deref() == Some(id), &reason),
        }
        transaction.put(key.row(), &key);
        transaction.commit().await?;
        Ok(key)
    }

    pub(super) async fn authenticate(&self, text: &str) -> Result<(Account, ApiKey), ApiError> {
        let row: String =
            self.store.get(&fingerprint_row(&fingerprint(text))).await?.ok_or(INVALID_CREDENTIAL)?;
        let (key, now): (ApiKey, _) =
            (self.store.get(&row).await?.ok_or(INVALID_CREDENTIAL)?, self.clock.now());
        key.check(now)?;
        if key.last_used_at.is_none_or(|last| now.since(last) >= USE_PRECISION) {
            let mut transaction = self.store.begin().await;
            let newest: ApiKey = transaction.get(&row).await?.ok_or(INVALID_CREDENTIAL)?;
            transaction.put(row, &ApiKey { last_used_at: Some(now), ..newest });
            transaction.commit().await?;
        }
        Ok((self.store.get_required(&Account::row(&key.account)).await?, key))
    }
}
