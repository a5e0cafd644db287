//! A journal, and its parts.

use std::sync::Arc;

use tollmesh_core::limits::Limits;
use tollmesh_core::money::Rate;
use tollmesh_core::payment::Asset;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::time::Timestamp;

use super::balances::Balances;
use super::channels::Channels;
use super::cluster::Cluster;
use super::context::Context;
use super::deferred::DeferredPayments;
use super::finality::FinalityLog;
use super::key_cache::KeyCache;
use super::keys::LimitedKeys;
use super::ledger::Ledger;
use super::payments::PaymentLog;
use super::payouts::Payouts;
use super::records::Records;
use super::runs::Runs;
use crate::backend::{Commit, Edit, Identity, META, Rates, Store};
use crate::codec::encode;
use crate::error::JournalError;

#[derive(Clone)]
pub struct Journal {
    pub runs: Runs,
    pub payments: PaymentLog,
    pub finality: FinalityLog,
    pub balances: Balances,
    pub keys: LimitedKeys,
    pub channels: Channels,
    pub deferred: DeferredPayments,
    pub payouts: Payouts,
    pub ledger: Ledger,
    pub records: Records,
    pub cluster: Cluster,
    context: Arc<Context>,
    server_key: [u8; 32],
}

impl Journal {
    /// Gives a new store its identity, and ends the runs that a restart ends. `limits` is also the store's.
    pub async fn over(
        store: Arc<dyn Store>,
        kind: MoneyKind,
        rates: Rates,
        limits: Reloadable<Limits>,
    ) -> Result<Self, JournalError> {
        let records = Records(store.clone());
        // It also shows that the store takes writes, before anything is sold.
        let new = Edit::put(META, Identity::KEY, encode(&Identity { kind, server_key: rand::random() }));
        records.write(vec![new.only_if(None)]).was_applied().await?;
        store.flush().await?;
        let identity = Identity::read(&records.read(META, Identity::KEY).await?.unwrap_or_default(), kind)?;

        let context = Arc::new(Context { store: store.clone(), limits, rates, vouchers: Default::default() });
        let cache = KeyCache::new(store.clone());
        let journal = Self {
            runs: Runs(context.clone()),
            payments: PaymentLog(context.clone()),
            finality: FinalityLog(context.clone()),
            balances: Balances { context: context.clone(), cache: cache.clone() },
            keys: LimitedKeys { context: context.clone(), cache },
            channels: Channels(context.clone()),
            deferred: DeferredPayments(context.clone()),
            payouts: Payouts(context.clone()),
            ledger: Ledger(context.clone()),
            cluster: Cluster(store),
            records,
            context,
            server_key: identity.server_key,
        };
        while journal.runs.sweep().await? {}
        Ok(journal)
    }

    /// It is random, and fixed for the journal's life. Secrets that are sold derive from it.
    pub fn server_key(&self) -> &[u8; 32] {
        &self.server_key
    }

    /// The time by which runs and replies expire. In a cluster, it is the database's.
    pub fn now(&self) -> Timestamp {
        self.context.store.now()
    }

    /// What an asset's units are worth. `None` if no network has it.
    pub fn rate(&self, asset: &Asset) -> Option<Rate> {
        self.context.rate(asset)
    }

    pub fn limits(&self) -> Limits {
        self.context.limits.get()
    }

    pub fn set_limits(&self, limits: Limits) {
        self.context.limits.set(limits);
    }

    /// Why nothing can be charged now, if that is so.
    pub fn failure(&self) -> Option<JournalError> {
        self.context.store.failure()
    }

    /// For a background task that has failed. It waits a moment, and says whether to try again.
    pub async fn may_recover(&self) -> bool {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        self.failure() != Some(JournalError::Closed)
    }

    /// Ends when all that this process has changed so far is durable.
    pub fn flush(&self) -> Commit {
        self.context.store.flush()
    }

    /// Replaces the file if it exists.
    pub async fn back_up(&self, path: &std::path::Path) -> Result<(), JournalError> {
        self.context.store.back_up(path).await
    }

    /// Writes what is left, and refuses all that comes later.
    pub async fn close(&self) -> Result<(), JournalError> {
        self.context.store.close().await
    }
}
