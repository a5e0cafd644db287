//! The `audit`, `backup` and `restore` commands, and the admin routes behind them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::State;
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_program::admin::{BACKUP_DRAFT, place_to_restore};
use tollmesh_store::journal::Audit;

use super::{Daemon, print_table};
use crate::config::Config;
use crate::daemon::RunArgs;
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::journal::FILE;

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

pub(super) async fn audit_route(State(gateway): State<Arc<Gateway>>) -> Result<Json<Vec<Row>>, Failure> {
    Ok(Json(rows(&gateway.base.journal.audit()?)))
}

pub(super) async fn audit(daemon: &Daemon) -> anyhow::Result<()> {
    print(&daemon.ask::<Vec<Row>>("/audit", &()).await?)
}

pub(super) async fn backup_route(State(gateway): State<Arc<Gateway>>) -> Result<Json<()>, Failure> {
    let (journal, path) = (gateway.base.journal.clone(), gateway.base.config.data_dir.join(BACKUP_DRAFT));
    journal.commit().await?;
    let copied =
        tokio::task::spawn_blocking(move || journal.back_up(&path)).await.map_err(|_| Failure::Internal)?;
    copied.map(Json).map_err(|error| Failure::Invalid(error.to_string()))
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
