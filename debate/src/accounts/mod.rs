//! Decides who is calling and what they may run, and charges them for it.
//!
//! A debate goes through these steps:
//!
//! 1. [`Authenticator::identify`] turns a request's credentials into a caller.
//! 2. [`Admission::admit`] checks the caller's plan, reserves the most that the debate can cost, stores the
//!    debate as running, and returns a permit.
//! 3. The debate runs until it ends or its permit is cancelled.
//! 4. [`permit::DebatePermit::finish`] charges the real cost, releases the rest, saves the transcript and
//!    queues the webhooks, all in one transaction.
//!
//! A balance is never overdrawn, and no debate is charged twice. This file only builds the services and
//! connects them.

pub mod account;
pub mod admin;
pub mod admission;
pub mod authenticator;
pub mod balance;
pub mod call_billing;
pub mod caller;
pub mod checkout;
pub mod command;
pub mod config;
pub mod delivery;
pub mod expiring;
pub mod history;
mod issuer;
mod job_worker;
mod jobs;
mod jwt;
pub mod keys;
pub mod ledger;
pub mod lookup;
mod outbound;
pub mod permit;
pub mod plans;
pub mod rate_limit;
pub mod refill;
mod running;
pub mod sealing;
pub mod secrets;
pub mod sessions;
mod settlement;
#[cfg(test)]
mod tests;
pub mod webhooks;

use std::sync::Arc;
use tollmesh_core::shares::SharedLimit;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::guard::Guard;

use self::account::AccountDirectory;
use self::admin::AccountAdmin;
use self::admission::Admission;
use self::authenticator::Authenticator;
use self::call_billing::CallBilling;
use self::checkout::GatewayUrl;
use self::config::AccountsConfig;
use self::delivery::WebhookSender;
use self::expiring::ExpiringValues;
use self::issuer::Issuer;
use self::job_worker::{JobRunner, JobWorker};
use self::jobs::JobSignal;
use self::keys::ApiKeys;
use self::ledger::Ledger;
use self::outbound::OutboundClients;
use self::plans::Plans;
use self::rate_limit::RateLimiter;
use self::refill::AutoRefill;
use self::running::RunningDebates;
use self::sealing::SealingKey;
use self::sessions::Sessions;
use self::settlement::Settlement;
use self::webhooks::Webhooks;
use crate::clock::Clock;
use crate::store::{Store, StoreError};

/// All the services, as the server builds them at its start. A handler is given only those that it uses.
pub struct Accounts {
    pub admin: Arc<AccountAdmin>,
    pub admission: Arc<Admission>,
    pub authenticator: Arc<Authenticator>,
    pub auto_refill: Arc<AutoRefill>,
    pub call_billing: Arc<CallBilling>,
    pub directory: Arc<AccountDirectory>,
    pub expiring_values: Arc<ExpiringValues>,
    pub gateway_url: Arc<GatewayUrl>,
    pub keys: Arc<ApiKeys>,
    pub ledger: Arc<Ledger>,
    pub rate_limiter: Arc<RateLimiter>,
    pub sessions: Arc<Sessions>,
    pub webhooks: Arc<Webhooks>,
    job_runner: Arc<JobRunner>,
}

impl Accounts {
    /// Builds the services, and recovers the debates that the last process left running. `guard` says which
    /// addresses a webhook may have.
    pub async fn open(
        config: &AccountsConfig,
        plans: &Plans,
        guard: Guard,
        store: &Store,
        clock: &Clock,
        stopping: &CancellationToken,
        sealing_key: SealingKey,
    ) -> Result<Self, StoreError> {
        let session_secret = secrets::open(store, &sealing_key).await?;
        let sealing_key = Arc::new(sealing_key);
        let outbound = Arc::new(OutboundClients::new(guard));
        let running = Arc::new(RunningDebates::default());
        let gateway_url = Arc::new(GatewayUrl::new(config.target_url.clone()));
        let job_signal = JobSignal::default();
        let rate_limiter = Arc::new(RateLimiter::new(clock.clone(), config.dissensus_per_minute.clone()));

        let directory = Arc::new(AccountDirectory { store: store.clone(), clock: clock.clone() });
        let issuer = config.issuer.clone().map(|issuer| Issuer::new(issuer, outbound.clone()));
        let sessions =
            Arc::new(Sessions::new(store.clone(), clock.clone(), directory.clone(), session_secret, issuer));
        let keys = Arc::new(ApiKeys {
            store: store.clone(),
            clock: clock.clone(),
            plans: plans.clone(),
            running: running.clone(),
        });
        let authenticator = Arc::new(Authenticator {
            service_key: config.service_key.clone(),
            plans: plans.clone(),
            sessions: sessions.clone(),
            keys: keys.clone(),
        });

        let ledger = Arc::new(Ledger {
            store: store.clone(),
            clock: clock.clone(),
            gateway_url: gateway_url.clone(),
            job_signal: job_signal.clone(),
        });
        let auto_refill = Arc::new(AutoRefill {
            sealing_key: sealing_key.clone(),
            store: store.clone(),
            clock: clock.clone(),
            gateway_url: gateway_url.clone(),
            outbound: outbound.clone(),
            job_signal: job_signal.clone(),
        });
        let webhooks = Arc::new(Webhooks {
            store: store.clone(),
            clock: clock.clone(),
            outbound: outbound.clone(),
            sealing_key: sealing_key.clone(),
        });
        let webhook_sender = Arc::new(WebhookSender {
            store: store.clone(),
            clock: clock.clone(),
            plans: plans.clone(),
            outbound,
            sealing_key,
            keep_for: config.keep_for,
        });

        let settlement = Arc::new(Settlement {
            store: store.clone(),
            clock: clock.clone(),
            webhook_sender: webhook_sender.clone(),
            job_signal: job_signal.clone(),
            keep_for: config.keep_for,
            unsettled: TaskTracker::new(),
            stopping: stopping.clone(),
        });
        let admission = Arc::new(Admission {
            store: store.clone(),
            clock: clock.clone(),
            plans: plans.clone(),
            rate_limiter: rate_limiter.clone(),
            running: running.clone(),
            settlement,
            allow_anonymous: config.allow_anonymous,
            places: SharedLimit::new("accounts.debates_at_once", config.debates_at_once as u64),
            drain_timeout: config.drain_timeout,
            interrupted: Mutex::default(),
        });
        admission.recover().await?;
        let call_billing = Arc::new(CallBilling {
            store: store.clone(),
            clock: clock.clone(),
            rate_limiter: rate_limiter.clone(),
            job_signal: job_signal.clone(),
        });
        call_billing.recover().await?;

        let admin = Arc::new(AccountAdmin {
            store: store.clone(),
            clock: clock.clone(),
            plans: plans.clone(),
            directory: directory.clone(),
            sessions: sessions.clone(),
            ledger: ledger.clone(),
            running,
        });
        let expiring_values = Arc::new(ExpiringValues { store: store.clone(), clock: clock.clone() });
        let job_runner = Arc::new(JobRunner {
            store: store.clone(),
            clock: clock.clone(),
            webhook_sender,
            auto_refill: auto_refill.clone(),
            job_signal,
        });
        Ok(Self {
            admin,
            admission,
            authenticator,
            auto_refill,
            call_billing,
            directory,
            expiring_values,
            gateway_url,
            keys,
            ledger,
            rate_limiter,
            sessions,
            webhooks,
            job_runner,
        })
    }

    pub fn job_worker(&self) -> JobWorker {
        JobWorker::new(self.job_runner.clone())
    }
}
