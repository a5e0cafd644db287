//! Builds the server from its parts, starts it and stops it.
//!
//! This is the only place that knows every part. After a stop, each debate has been stored as ended, or is
//! left for the next start to recover.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tollmesh_core::guard::Guard;
use tollmesh_core::time::Timestamp;
use tollmesh_program::{address, admin, lock_folder};
use url::Url;

use crate::accounts::Accounts;
use crate::accounts::history::pruning;
use crate::clock::Clock;
use crate::config::Config;
use crate::engine::Engine;
use crate::middleware::{self, Middleware};
use crate::store::Store;
use crate::tls::Tls;
use crate::{account_api, dialects, listener, storage};

/// A running debate server.
pub struct Server {
    /// The address that was bound, so its port is never 0.
    pub address: SocketAddr,
    tls: Option<Arc<Tls>>,
    service_key: Option<String>,
    engine: Arc<Engine>,
    accounts: Accounts,
    store: Store,
    /// Cancelled when the server begins to stop.
    stopping: CancellationToken,
    /// Keeps other processes out of the data folder.
    _lock: File,
}

impl Server {
    /// Starts serving in the background. `config` must have been through [`Config::prepare`].
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let engine = Arc::new(config.engine()?);
        let lock = lock_folder(&config.data_dir).await?;
        let store = storage::open_store(&config).await?;
        let (clock, stopping) = (Clock::new(Timestamp::now), CancellationToken::new());
        let guard = Guard { allow_loopback: config.upstream.allow_loopback };
        let sealing_key = storage::sealing_key(&config)?;
        let accounts =
            Accounts::open(&config.accounts, &config.plans, guard, &store, &clock, &stopping, sealing_key)
                .await?;
        let socket = address::listen(config.listen)?;
        let address = socket.local_addr()?;

        admin::serve(
            &config.data_dir,
            accounts.admin.clone().routes().merge(storage::backup_route(&config, &store)),
        )?;
        tokio::spawn(stopping.clone().run_until_cancelled_owned(accounts.job_worker().run()));
        if let Some(keep_for) = config.accounts.keep_history_for {
            let pruning = pruning::keep_pruning(store.clone(), clock.clone(), keep_for);
            tokio::spawn(stopping.clone().run_until_cancelled_owned(pruning));
        }
        let middleware = Middleware::new(accounts.authenticator.clone(), accounts.rate_limiter.clone());
        let routes = dialects::start(&middleware, &engine, &accounts, &store).merge(account_api::routes(
            &middleware,
            &engine,
            &accounts,
            &config.accounts,
            &store,
            &clock,
        ));
        for model in engine.catalogue.all().iter().filter(|model| !model.provider.is_usable()) {
            let variable = model.provider.key_env.as_deref().unwrap_or_default();
            tracing::warn!("{} serves only callers with a key of their own: {variable} is not set", model.id);
        }
        let tls = config.tls.map(Tls::load).transpose()?;
        let listener = listener::Listener {
            tls: tls.clone(),
            router: middleware::with_fallbacks(routes),
            trusted_proxies: config.trusted_proxies,
            loopback_pages_only: config.loopback_pages_only,
        };
        let serving = listener::serve(socket, listener);
        tokio::spawn(stopping.clone().run_until_cancelled_owned(serving));
        let server = Self {
            tls,
            address,
            service_key: config.accounts.service_key,
            engine,
            accounts,
            store,
            stopping,
            _lock: lock,
        };
        tracing::info!("tollmesh-debate is listening on {}", server.url());
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Reads the certificate's files again. Everything else in the config takes a restart.
    pub fn reload(&self) {
        match self.tls.as_ref().map(|tls| tls.reload()) {
            Some(Ok(())) => tracing::info!("the certificate was reloaded; other changes need a restart"),
            Some(Err(error)) => tracing::error!("the old certificate stays: {error:#}"),
            None => tracing::warn!("the debate server reads its config only when it starts"),
        }
    }

    /// The credential that a gateway must send to sell this server's debates.
    pub fn service_key(&self) -> Option<String> {
        self.service_key.clone()
    }

    /// Whether any model can be called with the operator's keys.
    pub fn has_models(&self) -> bool {
        self.engine.catalogue.usable().next().is_some()
    }

    /// Tells the server where a gateway sells it, such as `http://127.0.0.1:8402/t/debate`, and returns a
    /// session token of an account with no limits. `tollmesh dev` calls this once it knows its gateway's
    /// port.
    pub async fn open_for_dev(&self, target_url: Url) -> anyhow::Result<String> {
        self.accounts.gateway_url.set_if_unset(target_url);
        Ok(self.accounts.sessions.dev_token().await?)
    }

    /// Refuses new debates, gives the running ones time to end, and cancels the rest.
    pub async fn stop(&self) -> anyhow::Result<()> {
        self.stopping.cancel();
        self.accounts.admission.drain().await;
        Ok(self.store.close().await?)
    }
}
