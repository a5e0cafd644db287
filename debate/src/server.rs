//! The server's life: open the store, serve, and stop with every debate accounted for.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::anyhow;
use axum::Router;
use tokio_util::sync::CancellationToken;
use tollmesh_program::{address, admin, lock_folder};
use url::Url;

use crate::accounts::{self, Accounts};
use crate::dialects::{self, Shared};
use crate::engine::Engine;
use crate::store::Store;
use crate::{Config, door, keeping, listener};

/// The state of every route.
pub struct App {
    pub config: Config,
    pub store: Store,
    pub accounts: Arc<Accounts>,
    pub engine: Engine,
    pub dialects: Shared,
    /// Cancelled when the server begins to stop.
    pub stopping: CancellationToken,
}

fn routes() -> Router<Arc<App>> {
    door::with_fallbacks(dialects::routes().merge(accounts::routes()))
}

pub struct Server {
    /// The one that was bound, whose port is never 0.
    pub address: SocketAddr,
    app: Arc<App>,
    _lock: File,
}

impl Server {
    /// Serves in the background. `config` has been through [`Config::prepare`].
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let engine = config.engine().map_err(|(key, words)| anyhow!("{key} {words}"))?;
        let lock = lock_folder(&config.data_dir).await?;
        let store = keeping::open_store(&config).await?;
        let stopping = CancellationToken::new();
        let accounts = Accounts::open(&config, store.clone(), stopping.clone()).await?;
        let socket = address::listen(config.listen)?;
        let address = socket.local_addr()?;
        let dialects = Shared::new(&engine);
        let app = Arc::new(App { config, store, accounts, engine, dialects, stopping });

        admin::serve(
            &app.config.data_dir,
            accounts::command::routes(&app.accounts).merge(keeping::backup_route(&app.config, &app.store)),
        )?;
        app.accounts.start_upkeep();
        dialects::resume(&app);
        let keyless = app.engine.catalogue.all().iter().filter(|model| !model.provider.is_usable());
        for model in keyless {
            let variable = model.provider.key_env.as_deref().unwrap_or_default();
            tracing::warn!("{} serves only callers with a key of their own: {variable} is not set", model.id);
        }
        tokio::spawn(listener::serve(app.clone(), socket, routes().with_state(app.clone())));
        tracing::info!("tollmesh-debate is listening on http://{address}");
        Ok(Self { address, app, _lock: lock })
    }

    pub fn service_key(&self) -> Option<String> {
        self.app.config.accounts.service_key.clone()
    }

    /// Whether any model can be called.
    pub fn has_models(&self) -> bool {
        self.app.engine.catalogue.usable().next().is_some()
    }

    /// For `dev`, which learns the gateway's port late: where the gateway sells this server, such as
    /// `http://127.0.0.1:8402/t/debate`. Returns a session token of an account with no limits.
    pub async fn open_for_dev(&self, target_url: Url) -> anyhow::Result<String> {
        self.app.accounts.sold_at(target_url);
        self.app.accounts.dev_token().await
    }

    /// Refuses new debates, gives the running ones time to end, and cancels the rest.
    pub async fn stop(&self) -> anyhow::Result<()> {
        self.app.stopping.cancel();
        self.app.accounts.drain().await;
        Ok(self.app.store.close().await?)
    }
}
