//! API keys. Only a key's fingerprint and its first characters are stored.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

use super::account::Account;
use super::caller::UNKNOWN;
use super::{Accounts, Limit, Plan, Refusal, fingerprint, random_hex};
use crate::record::new_id;
use crate::store::{Read, Span, StoreError};

/// Of one kind in one account, whatever its plan. Revoked keys make way for new ones, oldest first.
const KEYS_MAX: usize = 1_000;
/// `last_used_at` is written no more often.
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

    pub fn check_allowed(self, plan: &Plan) -> Result<(), Refusal> {
        match self.limit(plan).passed_by(1) {
            Some(_) => Err(Refusal::Plan("This plan has no API keys; an upgrade is required".into())),
            None => Ok(()),
        }
    }

    fn rows(self, account: &str) -> String {
        format!("key/{account}/{}/", self.prefix())
    }

    fn check_room(self, keys: &[Key], plan: &Plan, now: Timestamp) -> Result<(), Refusal> {
        let active = keys.iter().filter(|key| key.check(now).is_ok()).count() as u64;
        let Some(limit) = self.limit(plan).passed_by(active + 1) else { return Ok(()) };
        let message = format!("This plan allows {limit} active API keys; revoke one first");
        Err(if self == Self::Consensable { Refusal::Conflict(message) } else { Refusal::Plan(message) })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Key {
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

impl Key {
    pub fn row(&self) -> String {
        format!("{}{}", self.kind.rows(&self.account), self.id)
    }

    pub fn check(&self, now: Timestamp) -> Result<(), Refusal> {
        let why = match self {
            Self { revoked_at: Some(_), .. } => "The API key was revoked",
            Self { is_active: false, .. } => "The API key is disabled",
            Self { expires_at: Some(end), .. } if *end <= now => "The API key has expired",
            _ => return Ok(()),
        };
        Err(Refusal::Unauthorized(why))
    }
}

fn finder(fingerprint: &str) -> String {
    format!("key-by-fingerprint/{fingerprint}")
}

/// Newest first, with the revoked ones.
pub async fn list(store: &impl Read, account: &str, kind: KeyKind) -> Result<Vec<Key>, StoreError> {
    let mut keys: Vec<Key> = store.values(&Span::under(kind.rows(account)), KEYS_MAX).await?;
    keys.sort_by_key(|key| std::cmp::Reverse(key.created_at));
    Ok(keys)
}

impl Accounts {
    /// Returns the key's text too, which is not kept.
    pub(super) async fn create_key(
        &self,
        account: &Account,
        kind: KeyKind,
        name: String,
        expires_at: Option<Timestamp>,
    ) -> Result<(Key, String), Refusal> {
        let mut change = self.store.begin().await;
        let keys = list(&change, &account.id, kind).await?;
        kind.check_room(&keys, &self.plans.get(&account.plan), self.now())?;
        if keys.len() >= KEYS_MAX {
            let full = || Refusal::Conflict(format!("An account holds {KEYS_MAX} keys; revoke one first"));
            let oldest = keys.iter().rfind(|key| key.revoked_at.is_some()).ok_or_else(full)?;
            change.delete(oldest.row());
            change.delete(finder(&oldest.fingerprint));
        }
        let text = format!("{}{}", kind.prefix(), random_hex::<24>());
        let key = Key {
            id: new_id(),
            account: account.id.clone(),
            kind,
            name,
            prefix: text[..kind.prefix().len() + SHOWN_CHARS].to_owned(),
            fingerprint: fingerprint(&text),
            is_active: true,
            created_at: self.now(),
            last_used_at: None,
            expires_at,
            revoked_at: None,
        };
        change.put(finder(&key.fingerprint), &key.row());
        change.put(key.row(), &key);
        change.commit().await?;
        Ok((key, text))
    }

    /// A revoked key is not found. An edit that ends a key also ends its debates.
    pub(super) async fn change_key(
        &self,
        account: &Account,
        kind: KeyKind,
        id: &str,
        edit: impl FnOnce(&mut Key),
    ) -> Result<Key, Refusal> {
        let (mut change, now) = (self.store.begin().await, self.now());
        let keys = list(&change, &account.id, kind).await?;
        let old = keys.iter().find(|key| key.id == id && key.revoked_at.is_none());
        let old = old.ok_or(Refusal::NotFound("key"))?;
        let mut key = old.clone();
        edit(&mut key);
        match key.check(now) {
            Ok(()) if old.check(now).is_err() => {
                kind.check_room(&keys, &self.plans.get(&account.plan), now)?
            }
            Ok(()) => {}
            // During its turn, so that no debate is admitted between this and the commit.
            Err(why) => self.cancel_flights(|flight| flight.key.as_deref() == Some(id), &why),
        }
        change.put(key.row(), &key);
        change.commit().await?;
        Ok(key)
    }

    pub(super) async fn use_key(&self, text: &str) -> Result<(Account, Key), Refusal> {
        let row: String = self.store.get(&finder(&fingerprint(text))).await?.ok_or(UNKNOWN)?;
        let (key, now): (Key, _) = (self.store.get(&row).await?.ok_or(UNKNOWN)?, self.now());
        key.check(now)?;
        if key.last_used_at.is_none_or(|last| now.since(last) >= USE_PRECISION) {
            let mut change = self.store.begin().await;
            let newest: Key = change.get(&row).await?.ok_or(UNKNOWN)?;
            change.put(row, &Key { last_used_at: Some(now), ..newest });
            change.commit().await?;
        }
        Ok((self.store.expect(&Account::row(&key.account)).await?, key))
    }
}
