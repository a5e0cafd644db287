//! `audit --chain`: compares the ledger's payments and payouts with their chains.

use std::sync::Arc;

use anyhow::ensure;
use axum::Json;
use axum::extract::State;
use futures_util::{StreamExt as _, stream};
use serde::{Deserialize, Serialize};
use tollmesh_core::ledger::{Entry, EntryKind, Position};
use tollmesh_core::run::Backing;
use tollmesh_core::time::Timestamp;
use tollmesh_program::admin::Daemon;
use tollmesh_program::plain;
use tollmesh_settlement::ChainTransfer;

use super::state::AdminState;
use crate::error::ApiError;

const PAGE: usize = 1000;
const CALLS_AT_ONCE: usize = 8;

/// What one page of the ledger showed.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Findings {
    found: u64,
    /// Those that name no transaction, or are on a network whose transfers we cannot read.
    unchecked: u64,
    missing: Vec<String>,
    next: Option<Position>,
}

pub(super) async fn page(
    State(admin): State<Arc<AdminState>>,
    Json(from): Json<Position>,
) -> Result<Json<Findings>, ApiError> {
    let entries = admin.engine.journal.ledger.page(from..Position::END, PAGE).await?;
    let mut findings =
        Findings { next: entries.get(PAGE - 1).map(|last| last.position.next()), ..Findings::default() };
    let transfers =
        entries.iter().filter(|entry| matches!(entry.kind, EntryKind::Payment | EntryKind::Payout));
    let checks: Vec<_> = transfers.map(|entry| check(&admin, entry)).collect();
    let mut checks = stream::iter(checks).buffered(CALLS_AT_ONCE);
    while let Some(verdict) = checks.next().await {
        match verdict? {
            Finding::Found => findings.found += 1,
            Finding::Unchecked => findings.unchecked += 1,
            Finding::Missing(what) => findings.missing.push(what),
            Finding::TakenBack => {}
        }
    }
    Ok(Json(findings))
}

enum Finding {
    Found,
    Unchecked,
    Missing(String),
    /// The ledger has a later entry that undoes it.
    TakenBack,
}

async fn check(admin: &AdminState, entry: &Entry) -> Result<Finding, ApiError> {
    let run = match entry.run {
        Some(run) => admin.engine.journal.runs.get(run).await?,
        None => None,
    };
    if run.as_ref().is_some_and(|run| run.backing == Backing::Revoked) {
        return Ok(Finding::TakenBack);
    }
    // After a reorganisation, only the run names the transaction in which its payment landed again.
    let latest = run
        .as_ref()
        .and_then(|run| Some(&*run.run.bound_payment()?.transaction))
        .filter(|name| !name.is_empty());
    let Some(transaction) = latest.or(entry.transaction.as_deref()).filter(|name| !name.is_empty()) else {
        return Ok(Finding::Unchecked);
    };
    // A payment's recipient is left open, since `pay_to` may have changed since.
    let (from, to) =
        if entry.kind == EntryKind::Payment { (entry.payer(), None) } else { (None, entry.payer()) };
    let transfer = ChainTransfer { transaction, from, to, amount: entry.amount };
    let found = admin.payments.is_on_chain(entry.asset(), &transfer).await;
    Ok(
        match found
            .map_err(|why| ApiError::Invalid(format!("{} cannot be asked: {why}", entry.asset().network)))?
        {
            Some(true) => Finding::Found,
            None => Finding::Unchecked,
            Some(false) => {
                let Entry { position, kind, usd, .. } = entry;
                Finding::Missing(format!(
                    "entry {}, a {kind} of ${usd} in {transaction}, is not on {}",
                    position.id,
                    entry.asset().network
                ))
            }
        },
    )
}

pub(super) async fn run(daemon: &Daemon, since: Option<Timestamp>) -> anyhow::Result<()> {
    let (mut from, mut found, mut unchecked, mut missing) =
        (Some(Position::start_of(since.unwrap_or_default())), 0, 0, 0);
    while let Some(position) = from {
        let findings: Findings = daemon.ask("/audit/chain", &position).await?;
        findings.missing.iter().for_each(|line| println!("{}", plain(line)));
        (found, unchecked, missing) =
            (found + findings.found, unchecked + findings.unchecked, missing + findings.missing.len());
        from = findings.next;
    }
    for fault in daemon.ask::<Vec<String>>("/audit/channels", &()).await? {
        println!("{fault}");
        missing += 1;
    }
    println!("{found} payments and payouts are on their chains. {unchecked} could not be checked.");
    ensure!(missing == 0, "{missing} payments or payouts are not on their chains");
    Ok(())
}
