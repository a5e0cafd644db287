//! The server's life: open the store, serve, and stop with every debate accounted for.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use axum::Router;
use tokio_util::sync::CancellationToken;
use tollmesh_program::{address, admin, lock_folder};

use crate::accounts::{self, Accounts};
use crate::store::Store;
use crate::{Config, listener};

/// The state of every route.
pub struct App {
    pub config: Config,
    pub store: Store,
    pub accounts: Arc<Accounts>,
    /// Cancelled when the server begins to stop.
    pub stopping: CancellationToken,
}

fn routes() -> Router<Arc<App>> {
    Router::new().merge(accounts::routes())
}

pub struct Server {
    /// The one that was bound, whose port is never 0.
    pub address: SocketAddr,
    pub app: Arc<App>,
    _lock: File,
}

impl Server {
    /// Serves in the background. `config` has been through [`Config::prepare`].
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let lock = lock_folder(&config.data_dir).await?;
        let path = config.data_dir.join("debate.redb");
        let store = Store::open_file(&path).await.with_context(|| path.display().to_string())?;
        let stopping = CancellationToken::new();
        let accounts = Accounts::open(&config, store.clone(), stopping.clone()).await?;
        let socket = address::listen(config.listen)?;
        let address = socket.local_addr()?;
        let app = Arc::new(App { config, store, accounts, stopping });

        admin::serve(&app.config.data_dir, accounts::command::routes(&app.accounts))?;
        app.accounts.start_upkeep();
        tokio::spawn(listener::serve(app.clone(), socket, routes().with_state(app.clone())));
        tracing::info!("tollmesh-debate is listening on http://{address}");
        Ok(Self { address, app, _lock: lock })
    }

    /// Refuses new debates, gives the running ones time to end, and cancels the rest.
    pub async fn stop(&self) -> anyhow::Result<()> {
        self.app.stopping.cancel();
        self.app.accounts.drain().await;
        Ok(self.app.store.close().await?)
    }
}
