//! A delivery: queued with its debate's ending, signed afresh for each attempt, and tried five times.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tollmesh_core::time::Timestamp;

use super::{EVENT, Webhook};
use crate::accounts::account::Account;
use crate::accounts::upkeep::Job;
use crate::accounts::{Accounts, jwt, web};
use crate::record::{Record, Transcript, new_id};
use crate::store::{Read, Span, StoreError, Transaction, ordinal};

/// After each attempt that failed, but for the last.
const WAITS: [Duration; 4] = [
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
    /// The same bytes on every attempt.
    body: String,
    pub attempts: Vec<Attempt>,
    /// `None` once it is delivered or given up.
    pub next_attempt_at: Option<Timestamp>,
    pub created_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub at: Timestamp,
    pub status: Option<u16>,
    /// `None` if it was delivered.
    pub error: Option<String>,
}

fn row(webhook: &str, number: u64) -> String {
    format!("delivery/{webhook}/{}", ordinal(number))
}

/// Newest first.
pub fn rows(webhook: &Webhook) -> Span {
    Span::under(format!("delivery/{}/", webhook.id)).backwards()
}

impl Accounts {
    pub(in crate::accounts) async fn queue_webhooks(
        &self,
        change: &mut Transaction,
        account: &str,
        record: &Record,
        transcript: &Transcript,
    ) -> Result<(), StoreError> {
        let (now, owner) = (self.now(), change.expect::<Account>(&Account::row(account)).await?);
        if self.plans.get(&owner.plan).webhooks.passed_by(1).is_some() {
            return Ok(());
        }
        for mut webhook in super::list(change, account).await?.into_iter().filter(|webhook| webhook.is_active)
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
            change.put(row(&webhook.id, number), &delivery);
            webhook.deliveries += 1;
            change.put(super::row(account, &webhook.id), &webhook);
            Job::Deliver { account: account.to_owned(), webhook: webhook.id, number }.schedule(change, now);
        }
        Ok(())
    }

    /// Returns the transaction that records how it went.
    pub(in crate::accounts) async fn try_delivery(
        &self,
        account: String,
        id: String,
        number: u64,
    ) -> Result<Transaction, StoreError> {
        let (webhook_row, row) = (super::row(&account, &id), row(&id, number));
        let found =
            self.store.get::<Webhook>(&webhook_row).await?.zip(self.store.get::<Delivery>(&row).await?);
        let mut tried = None;
        if let Some((webhook, mut delivery)) = found {
            let answer = self.send(&webhook, &delivery.body).await;
            let error = match &answer {
                Ok(200..300) => None,
                Ok(status) => Some(format!("The endpoint answered {status}")),
                Err(why) => Some(format!("Not delivered: {why}")),
            };
            let wait = WAITS.get(delivery.attempts.len()).filter(|_| error.is_some());
            delivery.next_attempt_at = wait.map(|&wait| self.now() + wait);
            delivery.attempts.push(Attempt { at: self.now(), status: answer.ok(), error });
            tried = Some(delivery);
        }
        let mut change = self.store.begin().await;
        // The endpoint may have been deleted meanwhile.
        let is_wanted = change.bytes(&webhook_row).await?.is_some();
        let Some(delivery) = tried.filter(|_| is_wanted) else {
            change.delete(row);
            return Ok(change);
        };
        change.put(&row, &delivery);
        match delivery.next_attempt_at {
            Some(at) => Job::Deliver { account, webhook: id, number }.schedule(&mut change, at),
            None => Job::Forget(vec![row]).schedule(&mut change, self.now() + self.config.keep_for),
        }
        Ok(change)
    }

    async fn send(&self, webhook: &Webhook, body: &str) -> Result<u16, String> {
        if !webhook.is_active {
            return Err("the endpoint is inactive".into());
        }
        let url = webhook.url.parse().map_err(|_| "the URL cannot be read")?;
        let time = self.now().seconds();
        let signature = hex::encode(jwt::hmac_sha256(&webhook.secret, &format!("{time}.{body}")));
        let request = self.web.guarded(&url)?.post(url).timeout(TIMEOUT).body(body.to_owned());
        let request = request
            .header(CONTENT_TYPE, "application/json")
            .header("x-consensable-signature", format!("t={time},v1={signature}"))
            .header("x-consensable-event", EVENT);
        Ok(request.send().await.map_err(web::cause)?.status().as_u16())
    }
}
