//! Auto-refill: each time the balance falls below a threshold, one checkout, paid from a gateway's balance.
//!
//! The checkout is opened in the transaction that crosses the threshold. However often its payment is
//! then tried, it is credited once, and the gateway returns any other payment to the balance it came from.

use std::time::Duration;

use reqwest::StatusCode;
use serde::{Deserialize, Serialize};

use super::books::Books;
use super::credit::{Checkout, Entry};
use super::upkeep::Job;
use super::{Accounts, Refusal, web};
use crate::dollars::Micros;
use crate::store::{Read, StoreError, Transaction};

const TIMEOUT: Duration = Duration::from_secs(30);
/// The wait doubles from a second up to this.
const WAIT_MAX: Duration = Duration::from_secs(600);
/// About a day of them.
const ATTEMPTS_MAX: u32 = 150;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub enabled: bool,
    pub amount: Micros,
    pub threshold: Micros,
    /// A gateway's `tm_` key. It is never shown or logged.
    pub balance_key: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Refill {
    pub settings: Settings,
    /// The checkout that is being paid.
    pub pending: Option<String>,
    /// Why the last one was given up.
    pub error: Option<String>,
}

fn row(account: &str) -> String {
    format!("refill/{account}")
}

impl Refill {
    pub async fn read(store: &impl Read, account: &str) -> Result<Self, StoreError> {
        Ok(store.get(&row(account)).await?.unwrap_or_default())
    }

    fn start(&mut self, accounts: &Accounts, change: &mut Transaction, account: &str) {
        let checkout = accounts.open_checkout(change, account, self.settings.amount, true).id;
        (self.pending, self.error) = (Some(checkout.clone()), None);
        Job::Refill { account: account.to_owned(), checkout, attempts: 0 }.schedule(change, accounts.now());
    }
}

pub async fn on_entry(
    accounts: &Accounts,
    change: &mut Transaction,
    account: &str,
    entry: &Entry,
) -> Result<(), StoreError> {
    let mut refill = Refill::read(change, account).await?;
    let Settings { enabled, threshold, .. } = refill.settings;
    if enabled && entry.before >= threshold && entry.after < threshold && !is_unpaid(change, &refill).await? {
        refill.start(accounts, change, account);
        change.put(row(account), &refill);
    }
    Ok(())
}

/// A checkout is paid a moment before its job hears of it.
async fn is_unpaid(store: &impl Read, refill: &Refill) -> Result<bool, StoreError> {
    let Some(id) = &refill.pending else { return Ok(false) };
    Ok(store.get::<Checkout>(&Checkout::row(id)).await?.is_some_and(|checkout| checkout.paid_by.is_none()))
}

enum Payment {
    Over,
    Refused(String),
    Unknown(String),
}

impl Accounts {
    /// With no key, the linked one stays. A balance that is already low is refilled if this changes
    /// anything, or if the last refill failed; so a repeated request draws nothing.
    pub(super) async fn set_refill(&self, account: &str, mut settings: Settings) -> Result<(), Refusal> {
        let mut change = self.store.begin().await;
        let mut refill = Refill::read(&change, account).await?;
        settings.balance_key = settings.balance_key.or_else(|| refill.settings.balance_key.clone());
        if settings.enabled {
            self.target_url()?;
            if settings.balance_key.is_none() {
                let problem = "is required: a tm_ key from the gateway's POST /balance, to pay for refills";
                return Err(Refusal::invalid("balance_key", problem));
            }
        }
        let is_news = settings != refill.settings || refill.error.is_some();
        let is_low = Books::read(&change, account).await?.balance < settings.threshold;
        (refill.settings, refill.error) = (settings, None);
        if refill.settings.enabled && is_news && is_low && !is_unpaid(&change, &refill).await? {
            refill.start(self, &mut change, account);
        }
        change.put(row(account), &refill);
        change.commit().await?;
        self.job_added.notify_one();
        Ok(())
    }

    /// Returns the transaction that records how it went.
    pub(super) async fn try_refill(
        &self,
        account: &str,
        id: &str,
        attempts: u32,
    ) -> Result<Transaction, StoreError> {
        let settings = Refill::read(&self.store, account).await?.settings;
        let checkout = self.store.get::<Checkout>(&Checkout::row(id)).await?;
        let payment = match (checkout, settings.balance_key.filter(|_| settings.enabled)) {
            (Some(checkout), Some(key)) if checkout.paid_by.is_none() => {
                self.pay(&checkout, &key).await.unwrap_or_else(Payment::Unknown)
            }
            _ => Payment::Over,
        };
        let mut change = self.store.begin().await;
        let error = match payment {
            Payment::Unknown(_) if attempts + 1 < ATTEMPTS_MAX => {
                let wait = Duration::from_secs(1 << attempts.min(20)).min(WAIT_MAX);
                let again =
                    Job::Refill { account: account.into(), checkout: id.into(), attempts: attempts + 1 };
                again.schedule(&mut change, self.now() + wait);
                return Ok(change);
            }
            Payment::Unknown(why) | Payment::Refused(why) => Some(why),
            Payment::Over => None,
        };
        let refill = Refill::read(&change, account).await?;
        if refill.pending.as_deref() == Some(id) {
            let is_unpaid = is_unpaid(&change, &refill).await?;
            change.put(row(account), &Refill { pending: None, error: error.filter(|_| is_unpaid), ..refill });
        }
        Ok(change)
    }

    async fn pay(&self, checkout: &Checkout, key: &str) -> Result<Payment, String> {
        let url = self.pay_url(checkout).map_err(|why| why.to_string())?;
        let request = self.web.operators()?.post(url).bearer_auth(key).timeout(TIMEOUT);
        let response = request.send().await.map_err(|error| format!("The gateway: {}", web::cause(error)))?;
        let answered = |status: StatusCode| format!("The gateway answered {}", status.as_u16());
        Ok(match response.status() {
            status if status.is_success() => Payment::Over,
            StatusCode::PAYMENT_REQUIRED => Payment::Refused("The linked balance is too low".into()),
            StatusCode::UNAUTHORIZED => Payment::Refused("The gateway refused the linked key".into()),
            status @ (StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT) => {
                Payment::Unknown(answered(status))
            }
            status if status.is_server_error() => Payment::Unknown(answered(status)),
            status => Payment::Refused(answered(status)),
        })
    }
}
