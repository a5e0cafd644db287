//! An account's webhook endpoints: creating, changing and deleting them.

use super::sealing::{Sealed, SealingKey};
use serde_json::{Map, Value, json};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;
use url::Url;

use super::outbound::{OutboundClients, UrlError};
use super::plans::Plan;
use crate::clock::Clock;
use crate::error::{ApiError, Resource};
use crate::ids::{new_id, random_hex};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction};

const ROWS: &str = "webhook/";
pub const EVENT: &str = "synthesis.completed";
/// The most endpoints that one account may have, whatever its plan.
const WEBHOOKS_MAX: u64 = 100;
/// The most deliveries that are deleted together with their endpoint. Any others can no longer be read, and
/// are deleted when they expire.
const DELETED_MAX: usize = 10_000;

#[derive(Serialize, Deserialize)]
pub struct Webhook {
    pub id: String,
    pub name: String,
    /// The URL exactly as the caller wrote it.
    pub url: String,
    pub is_active: bool,
    /// Signs its deliveries. It opens only for this endpoint's id.
    sealed_secret: Sealed,
    pub created_at: Timestamp,
    /// The number of deliveries so far, which is also the number of the next one.
    pub(super) deliveries: u64,
}

impl Webhook {
    /// `None` if the key that sealed it was lost.
    pub(super) fn secret(&self, key: &SealingKey) -> Option<String> {
        key.open(&self.sealed_secret, &self.id)
    }
}

/// Seals the secrets that release 1 stored in clear. Returns whether there were any.
pub(super) async fn seal_clear_secrets(
    transaction: &mut Transaction,
    key: &SealingKey,
) -> Result<bool, StoreError> {
    let mut has_sealed = false;
    for (row, mut webhook) in transaction.range::<Map<_, _>>(&KeyRange::under(ROWS), usize::MAX).await? {
        let (Some(Value::String(secret)), Some(Value::String(id))) =
            (webhook.remove("secret"), webhook.get("id"))
        else {
            continue;
        };
        webhook.insert("sealed_secret".into(), json!(key.seal(&secret, id)));
        transaction.put(row, &webhook);
        has_sealed = true;
    }
    Ok(has_sealed)
}

/// The rows of an endpoint's deliveries, newest first.
pub fn delivery_rows(webhook: &Webhook) -> KeyRange {
    KeyRange::under(format!("delivery/{}/", webhook.id)).backwards()
}

pub(super) fn row(account: &str, id: &str) -> String {
    format!("{ROWS}{account}/{id}")
}

/// Returns an account's endpoints, newest first.
pub async fn list(store: &impl ReadRows, account: &str) -> Result<Vec<Webhook>, StoreError> {
    let mut webhooks: Vec<Webhook> =
        store.values(&KeyRange::under(row(account, "")), WEBHOOKS_MAX as usize).await?;
    webhooks.sort_by_key(|webhook| std::cmp::Reverse(webhook.created_at));
    Ok(webhooks)
}

pub async fn find(store: &impl ReadRows, account: &str, id: &str) -> Result<Webhook, ApiError> {
    store.get(&row(account, id)).await?.ok_or(ApiError::NotFound(Resource::Webhook))
}

pub struct Webhooks {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) outbound: Arc<OutboundClients>,
    pub(super) sealing_key: Arc<SealingKey>,
}

impl Webhooks {
    /// Checks that `text` is a URL that a webhook may have.
    pub fn check_url(&self, text: &str) -> Result<(), ApiError> {
        let checked =
            Url::parse(text).map_err(|_| UrlError::NotHttps).and_then(|url| self.outbound.check(&url));
        checked.map_err(|error| ApiError::invalid("url", error.to_string()))
    }

    /// Also returns its secret, which is never shown again.
    pub async fn create(
        &self,
        account: &str,
        plan: &Plan,
        name: String,
        url: String,
    ) -> Result<(Webhook, String), ApiError> {
        let (mut transaction, limit) = (self.store.begin().await, plan.webhooks.cap(WEBHOOKS_MAX));
        if limit == 0 {
            return Err(ApiError::UpgradeRequired(
                "This plan has no webhooks; an upgrade is required".into(),
            ));
        }
        if list(&transaction, account).await?.len() as u64 >= limit {
            return Err(ApiError::Conflict(format!("This plan allows {limit} webhooks; delete one first")));
        }
        let (id, secret, created_at) = (new_id(), random_hex::<32>(), self.clock.now());
        let sealed_secret = self.sealing_key.seal(&secret, &id);
        let webhook = Webhook { id, name, url, is_active: true, sealed_secret, created_at, deliveries: 0 };
        transaction.put(row(account, &webhook.id), &webhook);
        transaction.commit().await?;
        Ok((webhook, secret))
    }

    /// Returns the new secret.
    pub async fn rotate_secret(&self, account: &str, id: &str) -> Result<String, ApiError> {
        let secret = random_hex::<32>();
        let edit =
            |webhook: &mut Webhook| webhook.sealed_secret = self.sealing_key.seal(&secret, &webhook.id);
        self.update(account, id, edit).await?;
        Ok(secret)
    }

    pub async fn update(
        &self,
        account: &str,
        id: &str,
        edit: impl FnOnce(&mut Webhook),
    ) -> Result<Webhook, ApiError> {
        let mut transaction = self.store.begin().await;
        let mut webhook = find(&transaction, account, id).await?;
        edit(&mut webhook);
        transaction.put(row(account, id), &webhook);
        transaction.commit().await?;
        Ok(webhook)
    }

    pub async fn delete(&self, account: &str, id: &str) -> Result<(), ApiError> {
        let mut transaction = self.store.begin().await;
        let webhook = find(&transaction, account, id).await?;
        transaction.delete(row(account, id));
        for (row, _) in transaction.rows(&delivery_rows(&webhook), DELETED_MAX).await? {
            transaction.delete(row);
        }
        Ok(transaction.commit().await?)
    }
}
