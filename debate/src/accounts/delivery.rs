//! Delivers webhooks. A delivery is queued in the transaction that ends its debate, is signed anew for each
//! attempt, and is tried up to five times.

use super::sealing::SealingKey;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tollmesh_core::time::Timestamp;

use super::account::Account;
use super::jobs::Job;
use super::outbound::{OutboundClients, OutboundError};
use super::plans::Plans;
use super::webhooks::{self, EVENT, Webhook};
use crate::clock::Clock;
use crate::ids::new_id;
use crate::record::{Record, Transcript};
use crate::store::{ReadRows, Store, StoreError, Transaction, sortable_number};

/// The delay after each failed attempt. When they run out, the delivery is given up.
const RETRY_DELAYS: [Duration; 4] = [
    Duration::from_secs(30),
    Duration::from_secs(300),
    Duration::from_secs(1_800),
    Duration::from_secs(7_200),
];
const TIMEOUT: Duration = Duration::from_secs(10);
const QUESTION_CHARS_MAX: usize = 500;

#[derive(Serialize, Deserialize)]
pub struct Delivery {
    pub id: String,
    /// The body is stored, so that every attempt sends the same bytes.
    body: String,
    pub attempts: Vec<Attempt>,
    /// It is `None` once the delivery has succeeded or been given up.
    pub next_attempt_at: Option<Timestamp>,
    pub created_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub at: Timestamp,
    pub status: Option<u16>,
    /// Why the attempt failed, or `None` if it succeeded.
    pub error: Option<String>,
}

fn row(webhook: &str, number: u64) -> String {
    format!("delivery/{webhook}/{}", sortable_number(number))
}

/// Why an attempt got no response.
#[derive(Debug, thiserror::Error)]
enum SendError {
    #[error("the endpoint is inactive")]
    Inactive,
    #[error("the URL cannot be read")]
    InvalidUrl,
    #[error("the secret cannot be read on this server; rotate it")]
    SecretUnreadable,
    #[error(transparent)]
    Outbound(#[from] OutboundError),
}

pub(super) struct WebhookSender {
    pub store: Store,
    pub clock: Clock,
    pub plans: Plans,
    pub outbound: Arc<OutboundClients>,
    pub sealing_key: Arc<SealingKey>,
    /// How long a finished delivery stays in its endpoint's log.
    pub keep_for: Duration,
}

impl WebhookSender {
    /// Queues a delivery of a completed debate to each of the account's active endpoints.
    pub async fn enqueue(
        &self,
        transaction: &mut Transaction,
        account: &str,
        record: &Record,
        transcript: &Transcript,
    ) -> Result<(), StoreError> {
        let (now, owner) =
            (self.clock.now(), transaction.get_required::<Account>(&Account::row(account)).await?);
        if self.plans.get(&owner.plan).webhooks.exceeded_by(1).is_some() {
            return Ok(());
        }
        for mut webhook in
            webhooks::list(transaction, account).await?.into_iter().filter(|webhook| webhook.is_active)
        {
            let (id, number) = (new_id(), webhook.deliveries);
            let data = json!({
                "id": id,
                "resultId": record.id,
                "question": record.question.chars().take(QUESTION_CHARS_MAX).collect::<String>(),
                "mode": record.mode,
                "verdict": transcript.verdict,
                "isPrivate": record.is_private,
                "createdAt": record.created_at.to_string(),
            });
            let body =
                json!({"id": id, "event": EVENT, "createdAt": now.to_string(), "data": data}).to_string();
            let delivery =
                Delivery { id, body, attempts: Vec::new(), next_attempt_at: Some(now), created_at: now };
            transaction.put(row(&webhook.id, number), &delivery);
            webhook.deliveries += 1;
            transaction.put(webhooks::row(account, &webhook.id), &webhook);
            Job::Deliver { account: account.to_owned(), webhook: webhook.id, number }
                .schedule(transaction, now);
        }
        Ok(())
    }

    /// Makes one attempt at a delivery. Returns an open transaction that records the outcome, in which the
    /// job worker also removes the job.
    pub async fn attempt(&self, account: String, id: String, number: u64) -> Result<Transaction, StoreError> {
        let (webhook_row, row) = (webhooks::row(&account, &id), row(&id, number));
        let found =
            self.store.get::<Webhook>(&webhook_row).await?.zip(self.store.get::<Delivery>(&row).await?);
        let mut tried = None;
        if let Some((webhook, mut delivery)) = found {
            let answer = self.send(&webhook, &delivery.body).await;
            let error = match &answer {
                Ok(200..300) => None,
                Ok(status) => Some(format!("The endpoint answered {status}")),
                Err(reason) => Some(format!("Not delivered: {reason}")),
            };
            let wait = RETRY_DELAYS.get(delivery.attempts.len()).filter(|_| error.is_some());
            delivery.next_attempt_at = wait.map(|&wait| self.clock.now() + wait);
            delivery.attempts.push(Attempt { at: self.clock.now(), status: answer.ok(), error });
            tried = Some(delivery);
        }
        let mut transaction = self.store.begin().await;
        // The endpoint may have been deleted meanwhile.
        let is_wanted = transaction.bytes(&webhook_row).await?.is_some();
        let Some(delivery) = tried.filter(|_| is_wanted) else {
            transaction.delete(row);
            return Ok(transaction);
        };
        transaction.put(&row, &delivery);
        match delivery.next_attempt_at {
            Some(at) => Job::Deliver { account, webhook: id, number }.schedule(&mut transaction, at),
            None => Job::DeleteRows(vec![row]).schedule(&mut transaction, self.clock.now() + self.keep_for),
        }
        Ok(transaction)
    }

    async fn send(&self, webhook: &Webhook, body: &str) -> Result<u16, SendError> {
        if !webhook.is_active {
            return Err(SendError::Inactive);
        }
        let url = webhook.url.parse().map_err(|_| SendError::InvalidUrl)?;
        let time = self.clock.now().seconds();
        let secret = webhook.secret(&self.sealing_key).ok_or(SendError::SecretUnreadable)?;
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let signature = hex::encode(hmac::sign(&key, format!("{time}.{body}").as_bytes()));
        let request = self.outbound.guarded(&url)?.post(url).timeout(TIMEOUT).body(body.to_owned());
        let request = request
            .header(CONTENT_TYPE, "application/json")
            .header("x-consensable-signature", format!("t={time},v1={signature}"))
            .header("x-consensable-event", EVENT);
        Ok(request.send().await.map_err(OutboundError::from)?.status().as_u16())
    }
}
