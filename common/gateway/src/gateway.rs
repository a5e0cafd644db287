//! A gateway's life: open its stores, serve, and stop without losing paid work.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use axum::Router;
use tokio::net::TcpListener;
use tollmesh_core::digest::Hasher;
use tollmesh_core::limits::Limits;
use tollmesh_core::live::Live;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::targets::Catalog;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::Cashier;
pub use tollmesh_program::address::listen;
use tollmesh_program::lock_folder;
use tollmesh_store::Journal;
use tollmesh_store::cache::{CacheConfig, ReplyCache};

use crate::budget::Budget;
use crate::config::Config;
use crate::counters::Counters;
use crate::discovery::Api;
use crate::engine::{self, Clock, Engine, Executor, resend};
use crate::session::Sessions;
use crate::targets::{self, Seller};
use crate::till::Till;
use crate::tls::{Acme, Certificates, DnsProver};
use crate::upstream::Upstream;
use crate::{admin, dashboard, http, journal};

/// Beyond the upstream time-out, how long a stop waits for paid work.
const DRAIN_EXTRA: Duration = Duration::from_secs(10);
/// The least and the most between looks for payments to forget.
const FORGET_EVERY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(600));
const LAST_REPLIES: Duration = Duration::from_millis(100);

/// All that an executor may need, opened before the gateway that will use the executor.
pub struct Base {
    /// As it was at the start. What a reload changes is read from the other fields.
    pub config: Config,
    pub journal: Journal,
    pub till: Arc<Till>,
    pub upstream: Arc<Upstream>,
    pub budget: Arc<Budget>,
    pub catalog: Live<Catalog>,
    _lock: File,
}

impl Base {
    /// `kind` is what [`Config::check`] returned. No port is opened yet.
    pub async fn open(config: Config, kind: MoneyKind) -> anyhow::Result<Self> {
        let upstream = Arc::new(Upstream::new(&config.upstream, &config.limits)?);
        let catalog = targets::catalog(&config.targets, &config.limits);
        let catalog = Live::new(catalog.map_err(|(key, words)| anyhow!("{key} {words}"))?);
        let lock = lock_folder(&config.data_dir).await?;
        let journal = journal::open(&config, kind).await?;
        let till = Arc::new(Till::new(Arc::new(Cashier::open(&config.payments, journal.records()).await?)));
        Ok(Self {
            budget: Budget::new(config.limits.in_flight_size),
            config,
            journal,
            till,
            upstream,
            catalog,
            _lock: lock,
        })
    }

    pub fn limits(&self) -> Limits {
        self.journal.limits()
    }
}

pub struct Gateway {
    pub base: Base,
    pub engine: Arc<Engine>,
    /// The one that was bound, whose port is never 0.
    pub address: SocketAddr,
    /// `public_url` without its last slash, or else the listening address.
    pub url: String,
    pub name: &'static str,
    pub(crate) proxy_url: String,
    pub(crate) certificates: Option<Arc<Certificates>>,
    pub(crate) counters: Counters,
    pub(crate) sessions: Sessions,
    pub(crate) started: Instant,
}

impl Gateway {
    /// Binds the port. Nothing is answered until [`Self::serve`].
    pub fn bind(
        name: &'static str,
        base: Base,
        executor: Arc<dyn Executor>,
    ) -> anyhow::Result<(Arc<Self>, TcpListener)> {
        let Base { config, journal, till, .. } = &base;
        let owner = Hasher::new("cache owner").part(journal.server_key()).finish();
        // A copy on disk could miss that another coordinator has replaced it.
        let disk_size = if journal.is_shared() { 0 } else { config.cache.disk_size };
        let cache = ReplyCache::open(
            &CacheConfig { disk_size, ..config.cache },
            &config.data_dir.join("cache"),
            owner,
        );
        let listener = listen(config.listen)?;
        let address = listener.local_addr()?;
        let seller = Arc::new(Seller::new(&base.upstream, journal.server_key()));
        let engine =
            engine::start(Engine::new(journal.clone(), cache, till.clone(), executor, seller, Clock::System));
        tokio::spawn(resend::keep_resending(engine.clone(), base.catalog.clone(), base.budget.clone()));
        let certificate =
            config.tls.as_ref().map(|tls| tls.certificate().map_err(|words| anyhow!("tls {words}")));
        let certificates = certificate.transpose()?.map(Certificates::new);
        let base_of = |url: &url::Url| url.as_str().trim_end_matches('/').to_owned();
        let url =
            config.public_url.as_ref().map_or_else(|| format!("{}://{address}", config.scheme()), base_of);
        // A link has its own encryption, and no certificate is for an address.
        journal.announce(config.direct_url.as_ref().map_or_else(|| format!("http://{address}"), base_of));
        let sessions = Sessions::new(&config.sessions);
        let (proxy_url, counters, started) = (format!("{url}/proxy"), Counters::default(), Instant::now());
        Ok((
            Arc::new(Self {
                base,
                engine,
                address,
                url,
                name,
                proxy_url,
                certificates,
                counters,
                sessions,
                started,
            }),
            listener,
        ))
    }

    /// Serves in the background, with a daemon's own public and admin routes beside the gateway's. A node
    /// gives the `prover` of its name.
    pub fn serve(
        self: &Arc<Self>,
        listeners: impl IntoIterator<Item = TcpListener>,
        routes: Api,
        admin_routes: Router,
        prover: Option<Arc<dyn DnsProver>>,
    ) -> anyhow::Result<()> {
        let config = &self.base.config;
        let routes = routes.merge(dashboard::routes(self, admin::serve(self, admin_routes)?));
        let routes = http::router(self, routes);
        if let Some((acme, certificates)) =
            config.tls.as_ref().and_then(|tls| tls.acme.clone()).zip(self.certificates.clone())
        {
            tokio::spawn(Acme::new(acme, &config.data_dir, certificates, prover).keep_renewing());
        }
        for listener in listeners {
            tokio::spawn(http::serve(self.clone(), listener, routes.clone()));
        }
        tokio::spawn(self.clone().keep_forgetting());
        tracing::info!("{} is listening on {}://{}", self.name, config.scheme(), self.address);
        Ok(())
    }

    /// Prunes old payments while `limits.payment_history` is set, which a reload can change.
    async fn keep_forgetting(self: Arc<Self>) {
        let journal = &self.base.journal;
        loop {
            let history = self.base.limits().payment_history;
            if let Some(kept) = history.filter(|_| journal.is_eldest()) {
                let now = self.engine.now();
                let before = Timestamp::from_millis(now.millis().saturating_sub(kept.as_millis() as u64));
                // A journal that has failed has said so.
                let _ = journal.forget_payments(before, now).await;
            }
            let pause =
                history.map_or(FORGET_EVERY.1, |kept| (kept / 4).clamp(FORGET_EVERY.0, FORGET_EVERY.1));
            if self.engine.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }
        }
    }

    /// Refuses new work, finishes what is paid for, and closes the stores.
    pub async fn stop(&self) -> anyhow::Result<()> {
        let engine = self.engine.clone();
        engine.stopping.cancel();
        engine.tasks.close();
        let patience = self.base.limits().upstream_timeout + DRAIN_EXTRA;
        if tokio::time::timeout(patience, engine.tasks.wait()).await.is_err() {
            tracing::warn!(
                "stopping with {} runs unfinished; the next start takes them up",
                engine.tasks.len()
            );
        }
        tokio::time::sleep(LAST_REPLIES).await;
        let close = move || {
            let closed = engine.journal.close();
            engine.cache.close();
            closed
        };
        Ok(tokio::task::spawn_blocking(close).await??)
    }
}
