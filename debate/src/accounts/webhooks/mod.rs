//! An account's webhook endpoints.

pub mod delivery;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;
use url::Url;

use super::{Accounts, Plan, Refusal, random_hex};
use crate::record::new_id;
use crate::store::{Read, Span, StoreError};

pub const EVENT: &str = "synthesis.completed";
/// Of one account, whatever its plan.
const WEBHOOKS_MAX: u64 = 100;
/// Deliveries that go with their endpoint. Any more are out of reach, and go when their time is up.
const DELETED_MAX: usize = 10_000;

#[derive(Serialize, Deserialize)]
pub struct Webhook {
    pub id: String,
    pub name: String,
    /// As it was written.
    pub url: String,
    pub is_active: bool,
    pub secret: String,
    pub created_at: Timestamp,
    /// How many deliveries it has had, and so the next one's number.
    deliveries: u64,
}

fn row(account: &str, id: &str) -> String {
    format!("webhook/{account}/{id}")
}

pub fn new_secret() -> String {
    random_hex::<32>()
}

/// Newest first.
pub async fn list(store: &impl Read, account: &str) -> Result<Vec<Webhook>, StoreError> {
    let mut webhooks: Vec<Webhook> =
        store.values(&Span::under(row(account, "")), WEBHOOKS_MAX as usize).await?;
    webhooks.sort_by_key(|webhook| std::cmp::Reverse(webhook.created_at));
    Ok(webhooks)
}

pub async fn find(store: &impl Read, account: &str, id: &str) -> Result<Webhook, Refusal> {
    store.get(&row(account, id)).await?.ok_or(Refusal::NotFound("webhook"))
}

impl Accounts {
    pub(super) fn check_webhook_url(&self, written: &str) -> Result<(), Refusal> {
        let url = Url::parse(written).map_err(|_| Refusal::invalid("url", "must be an https URL"))?;
        self.web.check(&url).map_err(|problem| Refusal::invalid("url", problem))
    }

    pub(super) async fn create_webhook(
        &self,
        account: &str,
        plan: &Plan,
        name: String,
        url: String,
    ) -> Result<Webhook, Refusal> {
        let (mut change, limit) = (self.store.begin().await, plan.webhooks.cap(WEBHOOKS_MAX));
        if limit == 0 {
            return Err(Refusal::Plan("This plan has no webhooks; an upgrade is required".into()));
        }
        if list(&change, account).await?.len() as u64 >= limit {
            return Err(Refusal::Conflict(format!("This plan allows {limit} webhooks; delete one first")));
        }
        let (id, secret, created_at) = (new_id(), new_secret(), self.now());
        let webhook = Webhook { id, name, url, is_active: true, secret, created_at, deliveries: 0 };
        change.put(row(account, &webhook.id), &webhook);
        change.commit().await?;
        Ok(webhook)
    }

    pub(super) async fn change_webhook(
        &self,
        account: &str,
        id: &str,
        edit: impl FnOnce(&mut Webhook),
    ) -> Result<Webhook, Refusal> {
        let mut change = self.store.begin().await;
        let mut webhook = find(&change, account, id).await?;
        edit(&mut webhook);
        change.put(row(account, id), &webhook);
        change.commit().await?;
        Ok(webhook)
    }

    pub(super) async fn delete_webhook(&self, account: &str, id: &str) -> Result<(), Refusal> {
        let mut change = self.store.begin().await;
        let webhook = find(&change, account, id).await?;
        change.delete(row(account, id));
        for (row, _) in change.rows(&delivery::rows(&webhook), DELETED_MAX).await? {
            change.delete(row);
        }
        Ok(change.commit().await?)
    }
}
