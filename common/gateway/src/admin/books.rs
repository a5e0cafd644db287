//! The `audit`, `backup` and `restore` commands, and the admin routes behind them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::ledger::AssetAudit;
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_program::admin::{BACKUP_DRAFT, Daemon};
use tollmesh_program::{lock_folder, print_table};
use tollmesh_store::location;

use super::state::AdminState;
use crate::config::Config;
use crate::daemon::RunArgs;
use crate::error::ApiError;
use crate::journal::{MOVED, currency};

/// An audit, as the admin socket carries it. Amounts are in each asset's smallest unit.
#[derive(Serialize, Deserialize)]
pub(super) struct AuditReport {
    rows: Vec<[String; 9]>,
    faults: Vec<String>,
}

impl AuditReport {
    fn of(audits: &BTreeMap<Asset, AssetAudit>) -> Self {
        let row = |(asset, audit): (&Asset, &AssetAudit)| {
            let [received, served, returned, in_runs, in_credits, in_balances] = [
                audit.received,
                audit.served,
                audit.returned,
                audit.in_runs,
                audit.in_credits,
                audit.in_balances,
            ]
            .map(|amount| amount.to_string());
            let verdict = if audit.is_balanced() { "yes" } else { "NO" };
            [
                asset.network.clone(),
                asset.token.clone(),
                received,
                served,
                returned,
                in_runs,
                in_credits,
                in_balances,
                verdict.into(),
            ]
        };
        let faults = audits.iter().flat_map(|(asset, audit)| {
            audit.faults.iter().map(|fault| format!("on {}, {fault}", asset.network))
        });
        Self { rows: audits.iter().map(row).collect(), faults: faults.collect() }
    }

    fn print(&self) -> anyhow::Result<()> {
        print_table(
            [
                "network",
                "asset",
                "received",
                "served",
                "returned",
                "in_runs",
                "in_credits",
                "in_balances",
                "balanced",
            ],
            &self.rows,
        )?;
        ensure!(self.faults.is_empty(), "the books do not balance: {}", self.faults.join("; "));
        println!("The books balance: every account equals the sum of its entries.");
        Ok(())
    }
}

pub(super) async fn audit_route(State(admin): State<Arc<AdminState>>) -> Result<Json<AuditReport>, ApiError> {
    Ok(Json(AuditReport::of(&admin.engine.journal.ledger.audit().await?)))
}

pub(super) async fn audit(daemon: &Daemon) -> anyhow::Result<()> {
    daemon.ask::<AuditReport>("/audit", &()).await?.print()
}

pub(super) async fn backup_route(State(admin): State<Arc<AdminState>>) -> Result<Json<()>, ApiError> {
    let copied = admin.engine.journal.back_up(&admin.data_dir.join(BACKUP_DRAFT)).await;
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
    let folder = &config.data_dir;
    ensure!(
        config.database_url.is_none(),
        "restore into a data folder first, and then move that to the database"
    );
    let _lock = lock_folder(folder).await?;
    ensure!(
        !location::has_journal(folder),
        "a journal exists in {}, and may be newer than the backup; move its folder away first",
        folder.display()
    );
    // It may hold replies of runs that the backup does not know.
    let _ = std::fs::remove_dir_all(folder.join("cache"));
    let audits = location::restore(backup.to_owned(), folder.clone(), currency(config, kind)).await;
    AuditReport::of(&audits.with_context(|| format!("{} cannot be restored", backup.display()))?).print()?;
    println!("Restored to {}. All that happened after the backup is forgotten.", folder.display());
    println!("Payouts are held until you run `payouts resume`.");
    Ok(())
}

pub async fn move_to_database(config: &Config, kind: MoneyKind) -> anyhow::Result<()> {
    let database =
        config.database_url.as_ref().context("name a database, with database_url or --database-url")?;
    let folder = &config.data_dir;
    ensure!(location::has_journal(folder), "there is no journal in {}", folder.display());
    let _lock = lock_folder(folder).await?;
    let moved = location::move_to(folder.clone(), database.clone(), currency(config, kind)).await;
    let moved = moved
        .with_context(|| format!("the journal in {} cannot be moved to {database}", folder.display()))?;
    std::fs::write(folder.join(MOVED), format!("The journal was moved to {database}.\n"))?;
    if !moved.is_new {
        println!("The journal is in {database} already.");
        return Ok(());
    }
    println!("Moved the journal to {database}. Both have these totals:");
    AuditReport::of(&moved.audits).print()
}
