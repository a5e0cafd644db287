//! The `nodes` and `payouts` commands, and the admin routes behind them.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Settlement};
use tollmesh_gateway::error::ApiError;
use tollmesh_program::admin::Daemon;
use tollmesh_program::{confirm, print_table};
use tollmesh_store::journal::{Creditor, Payout};

use crate::payouts::HELD;
use crate::registry::NO_SUCH_NODE;
use crate::state::Coordinator;

#[derive(clap::Args)]
pub struct NodesArgs {
    #[command(flatten)]
    daemon: Daemon,
    #[command(subcommand)]
    command: Option<NodesCommand>,
}

#[derive(clap::Subcommand, Serialize, Deserialize)]
enum NodesCommand {
    /// Show the registered nodes (the default)
    List,
    /// Let a node see requests that hold secrets, and writes
    Trust {
        /// Its id or its domain
        node: String,
    },
    /// Take that trust back
    Distrust {
        /// Its id or its domain
        node: String,
    },
    /// End a node's registration. It is still paid what it has earned
    Remove {
        /// Its id or its domain
        node: String,
    },
}

#[derive(clap::Args)]
pub struct PayoutsArgs {
    #[command(flatten)]
    daemon: Daemon,
    #[command(subcommand)]
    command: Option<PayoutsCommand>,
}

#[derive(clap::Subcommand)]
enum PayoutsCommand {
    /// Show what is owed, and what is on its way (the default)
    List,
    /// Send a batch now
    Run {
        /// Also pay earnings that are under payouts.minimum
        #[arg(long)]
        all: bool,
    },
    /// Show what a restored journal would pay out, and then let it
    Resume {
        /// Resume without asking
        #[arg(long, short)]
        yes: bool,
    },
}

type Shared = State<Arc<Coordinator>>;
type NodeRow = [String; 9];
type PayoutRow = [String; 6];

pub(crate) fn router(coordinator: &Arc<Coordinator>) -> Router {
    Router::new()
        .route("/nodes", post(manage_nodes))
        .route("/payouts/list", post(list_payouts))
        .route("/payouts/run", post(run_payouts))
        .route("/payouts/held", post(payouts_are_held))
        .route("/payouts/resume", post(resume_payouts))
        .with_state(coordinator.clone())
}

pub async fn nodes(NodesArgs { daemon, command }: NodesArgs) -> anyhow::Result<()> {
    let rows: Vec<NodeRow> = daemon.ask("/nodes", &command.unwrap_or(NodesCommand::List)).await?;
    let head = ["id", "status", "linked", "trusted", "score", "region", "addresses", "last_seen", "contact"];
    Ok(print_table(head, &rows)?)
}

pub async fn payouts(PayoutsArgs { daemon, command }: PayoutsArgs) -> anyhow::Result<()> {
    let print =
        |rows: &[PayoutRow]| print_table(["creditor", "network", "address", "units", "usd", "state"], rows);
    let list = async || daemon.ask::<Vec<PayoutRow>>("/payouts/list", &()).await;
    let are_held: bool = daemon.ask("/payouts/held", &()).await?;
    match command.unwrap_or(PayoutsCommand::List) {
        PayoutsCommand::List => {
            print(&list().await?)?;
            if are_held {
                println!("Note: {HELD}.");
            }
        }
        PayoutsCommand::Run { all } => {
            let (rows, unsent): (Vec<PayoutRow>, usize) = daemon.ask("/payouts/run", &all).await?;
            print(&rows)?;
            anyhow::ensure!(unsent == 0, "{unsent} of {} payouts have not landed", rows.len());
        }
        PayoutsCommand::Resume { .. } if !are_held => println!("Payouts are not held."),
        PayoutsCommand::Resume { yes } => {
            print(&list().await?)?;
            println!("Payouts would send these. Any that was paid after the backup would be paid again.");
            if !yes {
                confirm("Have you compared them with the chain, and should payouts resume?").await?;
            }
            daemon.ask::<()>("/payouts/resume", &()).await?;
            println!("Payouts have resumed. They go with the next batch, or now with `payouts run`.");
        }
    }
    Ok(())
}

/// Answers with the rows of all nodes, or of the one that was changed.
async fn manage_nodes(
    State(coordinator): Shared,
    Json(command): Json<NodesCommand>,
) -> Result<Json<Vec<NodeRow>>, ApiError> {
    let registry = &coordinator.registry;
    let (name, trusted, departed) = match &command {
        NodesCommand::List => {
            let ids: Vec<NodeId> = registry.membership.read().members().keys().copied().collect();
            return Ok(Json(ids.into_iter().filter_map(|id| coordinator.node_row(id)).collect()));
        }
        NodesCommand::Trust { node } => (node, true, false),
        NodesCommand::Distrust { node } => (node, false, false),
        NodesCommand::Remove { node } => (node, false, true),
    };
    let id = registry.id_of(&name.trim().trim_end_matches('.').to_lowercase()).ok_or(NO_SUCH_NODE)?;
    let changing = registry.change::<ApiError>(id, |record| {
        (record.trusted, record.departed) = (trusted, departed);
        Ok(())
    });
    changing.await?;
    if departed {
        // Unlike a node that leaves, it is not left to finish its jobs.
        let membership = registry.membership.read();
        membership
            .record(id)
            .and_then(|record| membership.link_of(&record.form.key))
            .inspect(|link| link.close());
    }
    Ok(Json(coordinator.node_row(id).into_iter().collect()))
}

async fn list_payouts(State(coordinator): Shared) -> Result<Json<Vec<PayoutRow>>, ApiError> {
    let Coordinator { journal, checkout, .. } = &*coordinator;
    let owed = |creditor, to: Account, amount| {
        let state =
            if checkout.payments.can_pay_out(&to.asset) { "owed" } else { "owed; no payout_key_file" };
        coordinator.payout_row(creditor, &to, amount, state.into())
    };
    let mut rows = Vec::new();
    for (id, earnings) in journal.payouts.earnings(None).await? {
        for earnings in earnings.into_iter().filter(|earnings| earnings.owed.units() > 0) {
            let address =
                coordinator.reward_address(id, &earnings.asset).unwrap_or_else(|| "none yet".into());
            rows.push(owed(Creditor::Node(id), Account { address, asset: earnings.asset }, earnings.owed));
        }
    }
    rows.extend(
        journal.balances.credits().await?.into_iter().map(|(to, amount)| owed(Creditor::Payer, to, amount)),
    );
    let sending = journal.payouts.open().await?.into_values();
    rows.extend(
        sending.map(|payout| {
            coordinator.payout_row(payout.creditor, &payout.to, payout.amount, "sending".into())
        }),
    );
    Ok(Json(rows))
}

async fn payouts_are_held(State(coordinator): Shared) -> Result<Json<bool>, ApiError> {
    Ok(Json(coordinator.journal.payouts.are_held().await?))
}

async fn resume_payouts(State(coordinator): Shared) -> Result<Json<()>, ApiError> {
    coordinator.journal.payouts.resume().await?;
    tracing::info!("the operator resumed payouts");
    Ok(Json(()))
}

/// Also counts those that did not land.
async fn run_payouts(
    State(coordinator): Shared,
    Json(all): Json<bool>,
) -> Result<Json<(Vec<PayoutRow>, usize)>, ApiError> {
    if coordinator.journal.payouts.are_held().await? {
        return Err(ApiError::Invalid(HELD.into()));
    }
    let minimum = if all { Usd::ZERO } else { coordinator.registry.settings.payouts.minimum };
    let attempts = coordinator.send_payouts(Some(minimum)).await?;
    let unsent = attempts.iter().filter(|(_, outcome)| !matches!(outcome, Settlement::Landed { .. })).count();
    let rows = attempts.into_iter().map(|(Payout { creditor, to, amount, .. }, outcome)| {
        let state = match outcome {
            Settlement::Landed { transaction } => format!("paid in {transaction}"),
            Settlement::Refused { reason } => format!("refused: {reason}"),
            Settlement::Unknown { reason }
            | Settlement::NotAttempted { reason }
            | Settlement::SaidUsed { reason } => {
                format!("sending: {reason}")
            }
        };
        coordinator.payout_row(creditor, &to, amount, state)
    });
    Ok(Json((rows.collect(), unsent)))
}

impl Coordinator {
    fn node_row(&self, id: NodeId) -> Option<NodeRow> {
        let membership = self.registry.membership.read();
        let record = membership.record(id)?;
        let status = membership
            .members()
            .get(&id)
            .map_or("removed", |member| if member.is_active { "active" } else { "inactive" });
        let said = |is_so| if is_so { "yes" } else { "no" }.to_owned();
        let addresses: Vec<String> = record.findings.answered_on.iter().map(ToString::to_string).collect();
        Some([
            id.to_string(),
            status.into(),
            said(!record.departed && membership.link_of(&record.form.key).is_some()),
            said(record.trusted),
            record.findings.score.to_string(),
            record.form.region.clone().unwrap_or_else(|| "-".into()),
            if addresses.is_empty() { "-".into() } else { addresses.join(",") },
            record.heartbeat.at.to_string(),
            record.form.contact.clone(),
        ])
    }

    fn payout_row(&self, creditor: Creditor, to: &Account, amount: Amount, state: String) -> PayoutRow {
        let creditor = match creditor {
            Creditor::Payer => "payer".to_owned(),
            Creditor::Node(id) => id.to_string(),
        };
        let usd = self.checkout.payments.usd(&to.asset, amount).map_or("-".into(), |usd| usd.to_string());
        [creditor, to.asset.network.clone(), to.address.clone(), amount.to_string(), usd, state]
    }
}
