//! The `audit`, `backup` and `restore` commands, and the admin routes behind them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::State;
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_engine::EngineError;
use tollmesh_program::admin::{BACKUP_DRAFT, Daemon, place_to_restore};
use tollmesh_program::{lock_folder, print_table};
use tollmesh_store::journal::{Audit, move_to};

use super::state::AdminState;
use crate::config::Config;
use crate::daemon::RunArgs;
use crate::error::ApiError;
use crate::journal::{FILE, MOVED};

const BALANCED: &str = "yes";

/// Amounts are in the asset's smallest unit.
pub(crate) type Row = [String; 9];

pub(crate) fn rows(audits: &BTreeMap<Asset, Audit>) -> Vec<Row> {
    let row = |(asset, audit): (&Asset, &Audit)| {
        let Audit { totals, in_runs, in_credits, in_balances } = *audit;
        let amounts = [totals.received, totals.served, totals.returned, in_runs, in_credits, in_balances];
        let [a, b, c, d, e, f] = amounts.map(|amount| amount.to_string());
        let verdict = if audit.is_balanced() { BALANCED } else { "NO" };
        [asset.network.clone(), asset.token.clone(), a, b, c, d, e, f, verdict.into()]
    };
    audits.iter().map(row).collect()
}

pub(crate) fn print(rows: &[Row]) -> anyhow::Result<()> {
    let head = [
        "network",
        "asset",
        "received",
        "served",
        "returned",
        "in_runs",
        "in_credits",
        "in_balances",
        "balanced",
    ];
    print_table(head, rows)?;
    ensure!(rows.iter().all(|row| row[8] == BALANCED), "the books do not balance");
    println!("The books balance: all that was received is served, returned or still held.");
    Ok(())
}

pub(super) async fn audit_route(State(admin): State<Arc<AdminState>>) -> Result<Json<Vec<Row>>, ApiError> {
    Ok(Json(rows(&admin.engine.journal.audit()?)))
}

pub(super) async fn audit(daemon: &Daemon) -> anyhow::Result<()> {
    print(&daemon.ask::<Vec<Row>>("/audit", &()).await?)
}

pub(super) async fn backup_route(State(admin): State<Arc<AdminState>>) -> Result<Json<()>, ApiError> {
    let (journal, path) = (admin.engine.journal.clone(), admin.data_dir.join(BACKUP_DRAFT));
    journal.commit().await?;
    let copied = tokio::task::spawn_blocking(move || journal.back_up(&path))
        .await
        .map_err(|_| EngineError::Internal)?;
    copied.map(Json).map_err(|error| ApiError::Invalid(error.to_string()))
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// A file that `backup` wrote
    pub backup: PathBuf,
    #[command(flatten)]
    pub daemon: RunArgs,
}

pub async fn restore(backup: &Path, config: &Config, kind: MoneyKind) -> anyhow::Result<()> {
    ensure!(
        config.database_url.is_none(),
        "restore into a data folder first, and then move that to the database"
    );
    let (_lock, path) = place_to_restore(&config.data_dir, FILE).await?;
    // It may hold replies of runs that the backup does not know.
    let _ = std::fs::remove_dir_all(config.data_dir.join("cache"));
    let audits = tollmesh_store::journal::restore(backup, &path, kind);
    print(&rows(&audits.with_context(|| format!("{} cannot be restored", backup.display()))?))?;
    println!("Restored to {}. All that happened after the backup is forgotten.", config.data_dir.display());
    Ok(())
}

pub async fn move_to_database(config: &Config, kind: MoneyKind) -> anyhow::Result<()> {
    let database =
        config.database_url.as_ref().context("name a database, with database_url or --database-url")?;
    let path = config.data_dir.join(FILE);
    ensure!(path.exists(), "there is no journal at {}", path.display());
    let _lock = lock_folder(&config.data_dir).await?;
    let moved = move_to(&path, kind, database).await;
    let moved = moved.with_context(|| format!("{} cannot be moved to {database}", path.display()))?;
    std::fs::write(config.data_dir.join(MOVED), format!("{FILE} was moved to {database}.\n"))?;
    if !moved.is_new {
        println!("The journal is in {database} already.");
        return Ok(());
    }
    println!("Moved the journal to {database}, with {} live runs. Both have these totals:", moved.runs);
    print(&rows(&moved.totals))
}
