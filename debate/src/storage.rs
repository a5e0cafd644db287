//! Opens the store where the config says, and implements the commands that move it, back it up and restore
//! it.

use crate::accounts::sealing::SealingKey;
use crate::accounts::secrets;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, ensure};
use axum::response::IntoResponse;
use axum::routing::post;
use axum::{Json, Router};
use tollmesh_program::admin::{BACKUP_DRAFT, place_to_restore};
use tollmesh_program::lock_folder;

use crate::config::Config;
use crate::error::ApiError;
use crate::record::Dialect;
use crate::store::{self, Store};

const FILE: &str = "debate.redb";
const SEALING_KEY_FILE: &str = "sealing.key";
/// A file that a finished move leaves in the data folder. It shows that the old store may be ignored. What
/// stops that store from being opened again is a row inside it.
const MOVED: &str = "debate.moved";

/// Opens the configured store. It refuses to use a database while the data folder has a store that was not
/// moved, because that store's credit would silently disappear.
pub async fn open_store(config: &Config) -> anyhow::Result<Store> {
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

pub fn sealing_key(config: &Config) -> anyhow::Result<SealingKey> {
    let named = config.accounts.sealing_key_file.clone();
    SealingKey::load_or_create(&named.unwrap_or_else(|| config.data_dir.join(SEALING_KEY_FILE)))
}

/// Gives up the secrets of a stopped server's store, whose sealing key is lost.
pub async fn reset_secrets(config: &Config) -> anyhow::Result<()> {
    let _lock = lock_folder(&config.data_dir).await?;
    let store = open_store(config).await?;
    let was_reset = secrets::reset(&store, &sealing_key(config)?).await?;
    store.close().await?;
    ensure!(was_reset, "the sealing key opens this store, so nothing was reset");
    println!(
        "The server can start. Issue new session tokens. Each account must rotate its webhooks' secrets, and send its \
         balance_key again. API keys still work."
    );
    Ok(())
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

/// The admin route that writes a backup into the data folder, from where the `backup` command copies it.
pub fn backup_route(config: &Config, store: &Store) -> Router {
    let (store, path) = (store.clone(), config.data_dir.join(BACKUP_DRAFT));
    let back_up = async move || match store.copy_to(path).await {
        Ok(()) => Json(()).into_response(),
        Err(error) => ApiError::Conflict(error.to_string()).respond(Dialect::Consensable),
    };
    Router::new().route("/backup", post(back_up))
}

/// Makes a store in an empty data folder from a backup. The copy is opened, and so checked, before it gets
/// its real name.
pub async fn restore(backup: &Path, config: &Config) -> anyhow::Result<()> {
    ensure!(
        config.database_url.is_none(),
        "restore into a data folder first, and then move that to the database"
    );
    let (_lock, path) = place_to_restore(&config.data_dir, FILE).await?;
    let draft = path.with_extension("restoring");
    let restoring = async {
        fs::copy(backup, &draft).and_then(|_| fs::set_permissions(&draft, Permissions::from_mode(0o600)))?;
        Store::open_file(&draft).await?.close().await?;
        File::open(&draft)?.sync_all()?;
        fs::rename(&draft, &path)?;
        anyhow::Ok(File::open(&config.data_dir)?.sync_all()?)
    };
    let restored = restoring.await.inspect_err(|_| drop(fs::remove_file(&draft)));
    restored.with_context(|| format!("{} cannot be restored", backup.display()))?;
    println!("Restored to {}. All that happened after the backup is forgotten.", config.data_dir.display());
    println!("The server also needs the {SEALING_KEY_FILE} of the one that made the backup.");
    Ok(())
}
