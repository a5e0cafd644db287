//! A gateway's life: open its stores, serve, and stop without losing paid work.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use axum::Router;
use tokio::net::TcpListener;
use tollmesh_core::digest::Hasher;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::targets::Catalog;
use tollmesh_payments::Cashier;
pub use tollmesh_program::address::listen;
use tollmesh_program::lock_folder;
use tollmesh_store::Journal;
use tollmesh_store::cache::{CacheConfig, ReplyCache};

use crate::budget::Budget;
use crate::config::Config;
use crate::engine::{Clock, Engine, Executor};
use crate::http::Counters;
use crate::session::Sessions;
use crate::targets::{self, Seller};
use crate::till::Till;
use crate::upstream::Upstream;
use crate::{admin, http, journal};

/// Beyond the upstream time-out, how long a stop waits for paid work.
const DRAIN_EXTRA: Duration = Duration::from_secs(10);
const LAST_REPLIES: Duration = Duration::from_millis(100);

/// All that an executor may need, opened before the gateway that will use the executor.
pub struct Base {
    pub config: Config,
    pub journal: Journal,
    pub till: Arc<Till>,
    pub upstream: Arc<Upstream>,
    pub budget: Arc<Budget>,
    pub catalog: Arc<Catalog>,
    _lock: File,
}

impl Base {
    /// `kind` is what [`Config::check`] returned. No port is opened yet.
    pub async fn open(config: Config, kind: MoneyKind) -> anyhow::Result<Self> {
        let upstream = Arc::new(Upstream::new(&config.upstream, &config.limits)?);
        let catalog = targets::catalog(&config.targets, &config.limits);
        let catalog = Arc::new(catalog.map_err(|(key, words)| anyhow!("{key} {words}"))?);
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
        let engine = Engine::start(
            journal.clone(),
            cache,
            till.clone(),
            executor,
            seller,
            &config.limits,
            Clock::System,
        );
        if !base.catalog.0.is_empty() {
            tokio::spawn(engine.clone().keep_resending(base.catalog.clone(), base.budget.clone()));
        }
        let [url, direct_url] = [&config.public_url, &config.direct_url].map(|url| match url {
            Some(url) => url.as_str().trim_end_matches('/').to_owned(),
            None => format!("http://{address}"),
        });
        journal.announce(direct_url);
        let sessions = Sessions::new(&config.sessions);
        let (proxy_url, counters, started) = (format!("{url}/proxy"), Counters::default(), Instant::now());
        Ok((
            Arc::new(Self { base, engine, address, url, name, proxy_url, counters, sessions, started }),
            listener,
        ))
    }

    /// Serves in the background, with a daemon's own public and admin routes beside the gateway's.
    pub fn serve(
        self: &Arc<Self>,
        listener: TcpListener,
        routes: Router,
        admin_routes: Router,
    ) -> anyhow::Result<()> {
        admin::serve(self, admin_routes)?;
        tokio::spawn(http::serve(self.clone(), listener, routes));
        tracing::info!("{} is listening on http://{}", self.name, self.address);
        Ok(())
    }

    /// Serves on one more address.
    pub fn serve_also(self: &Arc<Self>, listener: TcpListener, routes: Router) {
        tokio::spawn(http::serve(self.clone(), listener, routes));
    }

    /// Refuses new work, finishes what is paid for, and closes the stores.
    pub async fn stop(&self) -> anyhow::Result<()> {
        let engine = self.engine.clone();
        engine.stopping.cancel();
        engine.tasks.close();
        let patience = self.base.config.limits.upstream_timeout + DRAIN_EXTRA;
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
