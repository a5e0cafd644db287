//! Auto-refill: each time a balance falls below its threshold, one checkout is created and paid from a
//! balance at the gateway.
//!
//! The checkout is created in the transaction that crosses the threshold. However often its payment is then
//! tried, it is credited once, and the gateway returns any further payment to the balance that it came from.

use std::sync::Arc;
use std::time::Duration;

use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollmesh_core::time::Timestamp;

use super::balance::BalanceState;
use super::checkout::{Checkout, GatewayUrl};
use super::jobs::{Job, JobSignal};
use super::outbound::{OutboundClients, OutboundError};
use super::sealing::{Sealed, SealingKey};
use crate::clock::Clock;
use crate::error::ApiError;
use crate::money::Micros;
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction};

const ROWS: &str = "refill/";
const TIMEOUT: Duration = Duration::from_secs(30);
/// The delay between attempts starts at a second, and doubles up to this.
const RETRY_DELAY_MAX: Duration = Duration::from_secs(600);
/// With those delays, this many attempts take about a day.
const ATTEMPTS_MAX: u32 = 150;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RefillSettings {
    pub enabled: bool,
    pub amount: Micros,
    pub threshold: Micros,
}

#[derive(Default, Serialize, Deserialize)]
pub struct RefillState {
    pub settings: RefillSettings,
    /// The `tm_` key of the gateway balance that pays for refills. It is never shown or logged.
    sealed_key: Option<Sealed>,
    /// The id of the checkout that is being paid.
    pub pending: Option<String>,
    /// Why the last refill was given up.
    pub error: Option<String>,
}

fn row(account: &str) -> String {
    format!("{ROWS}{account}")
}

impl RefillState {
    pub async fn read(store: &impl ReadRows, account: &str) -> Result<Self, StoreError> {
        Ok(store.get(&row(account)).await?.unwrap_or_default())
    }

    fn start(&mut self, transaction: &mut Transaction, account: &str, now: Timestamp) {
        let checkout = Checkout::create(transaction, account, self.settings.amount, true, now).id;
        (self.pending, self.error) = (Some(checkout.clone()), None);
        Job::Refill { account: account.to_owned(), checkout, attempts: 0 }.schedule(transaction, now);
    }
}

/// Starts a refill if this change takes the balance below the threshold, and no refill is under way.
pub(super) async fn on_balance_change(
    transaction: &mut Transaction,
    account: &str,
    before: Micros,
    after: Micros,
    now: Timestamp,
) -> Result<(), StoreError> {
    let mut refill = RefillState::read(transaction, account).await?;
    let RefillSettings { enabled, threshold, .. } = refill.settings;
    if enabled && before >= threshold && after < threshold && !is_unpaid(transaction, &refill).await? {
        refill.start(transaction, account, now);
        transaction.put(row(account), &refill);
    }
    Ok(())
}

/// Seals the keys that release 1 stored in clear, and erases those of refills that are turned off. Returns whether
/// there were any.
pub(super) async fn seal_clear_keys(
    transaction: &mut Transaction,
    sealing_key: &SealingKey,
) -> Result<bool, StoreError> {
    let mut has_sealed = false;
    for (row, old) in transaction.range::<Value>(&KeyRange::under(ROWS), usize::MAX).await? {
        let Some(key) = old["settings"]["balance_key"].as_str() else { continue };
        let account = &row[ROWS.len()..];
        let refill = RefillState::read(transaction, account).await?;
        let sealed_key = refill.settings.enabled.then(|| sealing_key.seal(key, account));
        transaction.put(&row, &RefillState { sealed_key, ..refill });
        has_sealed = true;
    }
    Ok(has_sealed)
}

/// Whether the pending checkout is still unpaid. `pending` alone does not say, because the gateway confirms a
/// checkout just before it answers the job that is paying it.
async fn is_unpaid(store: &impl ReadRows, refill: &RefillState) -> Result<bool, StoreError> {
    let Some(id) = &refill.pending else { return Ok(false) };
    Ok(store.get::<Checkout>(&Checkout::row(id)).await?.is_some_and(|checkout| checkout.paid_by.is_none()))
}

/// Why a refill was not paid. The account is shown the message.
#[derive(Debug, thiserror::Error)]
enum PaymentError {
    #[error(transparent)]
    NoGateway(ApiError),
    #[error(transparent)]
    NoClient(OutboundError),
    #[error("The gateway: {0}")]
    NoAnswer(OutboundError),
    #[error("The linked balance is too low")]
    BalanceTooLow,
    #[error("The gateway refused the linked key")]
    KeyRefused,
    #[error("The linked key cannot be read on this server; send balance_key again")]
    KeyUnreadable,
    #[error("The gateway answered {}", .0.as_u16())]
    Status(StatusCode),
}

impl PaymentError {
    fn is_retryable(&self) -> bool {
        match self {
            Self::NoGateway(_) | Self::NoClient(_) | Self::NoAnswer(_) => true,
            Self::BalanceTooLow | Self::KeyRefused | Self::KeyUnreadable => false,
            Self::Status(status) => {
                status.is_server_error()
                    || matches!(*status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
            }
        }
    }
}

/// Changes an account's refill settings, and pays for its refills.
pub struct AutoRefill {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) gateway_url: Arc<GatewayUrl>,
    pub(super) outbound: Arc<OutboundClients>,
    pub(super) job_signal: JobSignal,
    pub(super) sealing_key: Arc<SealingKey>,
}

impl AutoRefill {
    /// Saves an account's settings. Without a `balance_key`, the one that was linked before is kept. Turning
    /// auto-refill off erases it.
    ///
    /// A balance that is already low is refilled only if the settings changed or the last refill failed, so
    /// repeating the same request spends nothing.
    pub async fn configure(
        &self,
        account: &str,
        settings: RefillSettings,
        balance_key: Option<String>,
    ) -> Result<(), ApiError> {
        let mut transaction = self.store.begin().await;
        let mut refill = RefillState::read(&transaction, account).await?;
        let old_key = refill.sealed_key.as_ref().and_then(|sealed| self.sealing_key.open(sealed, account));
        let balance_key = balance_key.or_else(|| old_key.clone()).filter(|_| settings.enabled);
        if settings.enabled {
            self.gateway_url.get()?;
            if balance_key.is_none() {
                let problem = "is required: a tm_ key from the gateway's POST /balance, to pay for refills";
                return Err(ApiError::invalid("balance_key", problem));
            }
        }
        let is_changed_or_failed =
            settings != refill.settings || balance_key != old_key || refill.error.is_some();
        let is_low = BalanceState::read(&transaction, account).await?.balance < settings.threshold;
        (refill.settings, refill.error) = (settings, None);
        refill.sealed_key = balance_key.map(|key| self.sealing_key.seal(&key, account));
        if refill.settings.enabled
            && is_changed_or_failed
            && is_low
            && !is_unpaid(&transaction, &refill).await?
        {
            refill.start(&mut transaction, account, self.clock.now());
        }
        transaction.put(row(account), &refill);
        transaction.commit().await?;
        self.job_signal.notify_one();
        Ok(())
    }

    /// Tries once to pay the checkout `id`. Returns an open transaction that records the outcome, in which
    /// the job worker also removes the job.
    pub(super) async fn attempt(
        &self,
        account: &str,
        id: &str,
        attempts: u32,
    ) -> Result<Transaction, StoreError> {
        let sealed_key = RefillState::read(&self.store, account).await?.sealed_key;
        let checkout = self.store.get::<Checkout>(&Checkout::row(id)).await?;
        let payment = match (checkout, sealed_key) {
            (Some(checkout), Some(sealed_key)) if checkout.paid_by.is_none() => {
                self.pay(&checkout, &sealed_key).await
            }
            _ => Ok(()),
        };
        let mut transaction = self.store.begin().await;
        let error = match payment {
            Err(error) if error.is_retryable() && attempts + 1 < ATTEMPTS_MAX => {
                let wait = Duration::from_secs(1 << attempts.min(20)).min(RETRY_DELAY_MAX);
                let again =
                    Job::Refill { account: account.into(), checkout: id.into(), attempts: attempts + 1 };
                again.schedule(&mut transaction, self.clock.now() + wait);
                return Ok(transaction);
            }
            Err(error) => Some(error.to_string()),
            Ok(()) => None,
        };
        let refill = RefillState::read(&transaction, account).await?;
        if refill.pending.as_deref() == Some(id) {
            let is_unpaid = is_unpaid(&transaction, &refill).await?;
            transaction.put(
                row(account),
                &RefillState { pending: None, error: error.filter(|_| is_unpaid), ..refill },
            );
        }
        Ok(transaction)
    }

    async fn pay(&self, checkout: &Checkout, sealed_key: &Sealed) -> Result<(), PaymentError> {
        let key = self.sealing_key.open(sealed_key, &checkout.account).ok_or(PaymentError::KeyUnreadable)?;
        let url = self.gateway_url.pay_url(checkout).map_err(PaymentError::NoGateway)?;
        let client = self.outbound.trusted().map_err(PaymentError::NoClient)?;
        let response = client.post(url).bearer_auth(key).timeout(TIMEOUT).send().await;
        match response.map_err(|error| PaymentError::NoAnswer(error.into()))?.status() {
            status if status.is_success() => Ok(()),
            StatusCode::PAYMENT_REQUIRED => Err(PaymentError::BalanceTooLow),
            StatusCode::UNAUTHORIZED => Err(PaymentError::KeyRefused),
            status => Err(PaymentError::Status(status)),
        }
    }
}
