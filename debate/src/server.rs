//! The server's life: open the store, serve, and stop with every debate accounted for.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use axum::Router;
use tokio_util::sync::CancellationToken;
use tollmesh_program::{address, admin, lock_folder};
use url::Url;

use crate::accounts::{self, Accounts};
use crate::dialects::{self, Shared};
use crate::engine::Engine;
use crate::store::{self, Store};
use crate::{Config, door, listener};

const FILE: &str = "debate.redb";
/// Left by a move that finished. The store's own mark is what keeps it from opening.
const MOVED: &str = "debate.moved";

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
        let store = open_store(&config).await?;
        let stopping = CancellationToken::new();
        let accounts = Accounts::open(&config, store.clone(), stopping.clone()).await?;
        let socket = address::listen(config.listen)?;
        let address = socket.local_addr()?;
        let dialects = Shared::new(&engine);
        let app = Arc::new(App { config, store, accounts, engine, dialects, stopping });

        admin::serve(&app.config.data_dir, accounts::command::routes(&app.accounts))?;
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

async fn open_store(config: &Config) -> anyhow::Result<Store> {
    let path = config.data_dir.join(FILE);
    let Some(database) = &config.database_url else {
        return Store::open_file(&path).await.with_context(|| path.display().to_string());
    };
    ensure!(
        !path.exists() || config.data_dir.join(MOVED).exists(),
        "{} would be left behind, with its credit: run `tollmesh-debate move-store`, or use another data_dir",
        path.display()
    );
    Store::open_database(database).await.with_context(|| database.to_string())
}

/// Moves a stopped server's store from its data folder into its database.
pub async fn move_store(config: &Config) -> anyhow::Result<()> {
    let database =
        config.database_url.as_ref().context("name a database, with database_url or --database-url")?;
    let path = config.data_dir.join(FILE);
    ensure!(path.exists(), "there is no store at {}", path.display());
    let _lock = lock_folder(&config.data_dir).await?;
    let rows = store::move_to(&path, database).await;
    let rows = rows.with_context(|| format!("{} cannot be moved to {database}", path.display()))?;
    std::fs::write(config.data_dir.join(MOVED), format!("{FILE} was moved to {database}.\n"))?;
    match rows {
        Some(rows) => println!("Moved the store to {database}. All {rows} rows agree."),
        None => println!("The store is in {database} already."),
    }
    Ok(())
}
