//! Who is calling, what they may run, and what it costs them.
//!
//! A debate goes through these steps. Each fails with a [`Refusal`], which has a shape in every dialect.
//!
//! 1. [`Accounts::identify`] makes a request's [`Credentials`] a [`Caller`].
//! 2. [`Accounts::admit`] checks an [`Application`] against the plan, reserves its cost, and stores it.
//! 3. The debate runs until it ends, or [`Ticket::cancelled`] does.
//! 4. [`Ticket::finish`] charges or releases, saves the transcript and queues the webhooks, all at once.

mod account;
mod admission;
mod books;
mod caller;
pub mod command;
mod config;
mod credit;
mod history;
mod issuer;
mod jwt;
mod keys;
mod memos;
mod plans;
mod rates;
mod refill;
mod refusal;
mod routes;
#[cfg(test)]
mod tests;
mod ticket;
mod upkeep;
mod web;
mod webhooks;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::guard::Guard;
use tollmesh_core::time::Timestamp;
use url::Url;

pub use self::account::ModelConfig;
pub use self::admission::Application;
pub use self::caller::{Caller, Credentials};
pub use self::config::AccountsConfig;
pub use self::history::calendar::parse as parse_time;
use self::issuer::Issuer;
pub use self::plans::{Limit, Plan, Plans};
use self::rates::Rates;
pub use self::rates::{Meter, RateHeaders};
pub use self::refusal::Refusal;
pub(crate) use self::routes::routes;
use self::ticket::Flight;
pub use self::ticket::{Ending, Ticket};
use self::web::Web;
use crate::Config;
use crate::store::{Read, Store, StoreError};

const SECRET_KEY: &str = "meta/session-secret";
/// How long a cancelled debate has to end at a stop. The next start releases one that does not.
const LAST_WORDS: Duration = Duration::from_secs(2);

type Clock = Box<dyn Fn() -> Timestamp + Send + Sync>;

pub struct Accounts {
    config: AccountsConfig,
    plans: Plans,
    store: Store,
    clock: Clock,
    /// Signs our own session tokens.
    secret: String,
    issuer: Option<Issuer>,
    target_url: OnceLock<Url>,
    web: Web,
    rates: Rates,
    /// By debate.
    flights: Mutex<HashMap<String, Arc<Flight>>>,
    interrupted: Mutex<Vec<Ticket>>,
    /// Counts each ticket until its ending is stored.
    tickets: TaskTracker,
    job_added: Notify,
    stopping: CancellationToken,
}

impl Accounts {
    /// Releases the debates that the last process left running.
    pub async fn open(
        config: &Config,
        store: Store,
        stopping: CancellationToken,
    ) -> anyhow::Result<Arc<Self>> {
        Self::open_on(Box::new(Timestamp::now), config, store, stopping).await
    }

    async fn open_on(
        clock: Clock,
        config: &Config,
        store: Store,
        stopping: CancellationToken,
    ) -> anyhow::Result<Arc<Self>> {
        let accounts = Arc::new(Self {
            config: config.accounts.clone(),
            plans: config.plans.clone(),
            secret: session_secret(&store).await?,
            store,
            clock,
            issuer: config.accounts.issuer.clone().map(Issuer::new),
            target_url: config.accounts.target_url.clone().map(OnceLock::from).unwrap_or_default(),
            web: Web::new(Guard { allow_loopback: config.upstream.allow_loopback }),
            rates: Rates::default(),
            flights: Mutex::default(),
            interrupted: Mutex::default(),
            tickets: TaskTracker::new(),
            job_added: Notify::new(),
            stopping,
        });
        accounts.recover().await?;
        Ok(accounts)
    }

    /// The config's `target_url` wins.
    pub fn sold_at(&self, target_url: Url) {
        let _ = self.target_url.set(target_url);
    }

    /// A session token of the account on the `unlimited` plan that `dev` hands out.
    pub async fn dev_token(&self) -> anyhow::Result<String> {
        let account = self.account_of_subject("dev", "", Some("dev@tollmesh.test"), plans::UNLIMITED).await?;
        Ok(self.session_token(&account, Duration::from_secs(365 * 86_400)))
    }

    /// Whether the operator's model keys may be spent on this caller.
    pub fn serves(&self, caller: &Caller) -> bool {
        self.config.allow_anonymous || !caller.is_anonymous()
    }

    pub(crate) async fn drain(&self) {
        self.interrupted.lock().clear();
        self.tickets.close();
        if tokio::time::timeout(self.config.stop_patience, self.tickets.wait()).await.is_err() {
            self.cancel_flights(|_| true, &Refusal::stopping());
            let _ = tokio::time::timeout(LAST_WORDS, self.tickets.wait()).await;
        }
    }

    fn now(&self) -> Timestamp {
        (self.clock)()
    }
}

async fn session_secret(store: &Store) -> Result<String, StoreError> {
    let mut change = store.begin().await;
    if let Some(secret) = change.get(SECRET_KEY).await? {
        return Ok(secret);
    }
    let secret = random_hex::<32>();
    change.put(SECRET_KEY, &secret);
    change.commit().await.map(|()| secret)
}

fn random_hex<const BYTES: usize>() -> String {
    hex::encode(rand::random::<[u8; BYTES]>())
}

/// Stands for a secret, or for a caller's text in a key.
pub fn fingerprint(text: &str) -> String {
    tollmesh_core::digest::Hasher::new("debate").part(text).finish().to_string()
}
