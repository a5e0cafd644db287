//! The `payouts` and `credits` commands, and the admin routes behind them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Account, Settlement};
use tollmesh_payments::network::canonical_address;
use tollmesh_program::{confirm, plain, print_table};
use tollmesh_store::journal::Creditor;

use super::args::Args;
use super::state::AdminState;
use crate::error::ApiError;
use crate::payouts::{HELD, Scope};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show what is owed, and what is on its way (the default)
    List,
    /// Send a batch now
    Run {
        /// Pay all that is owed, however small, and fail if any of it cannot be paid
        #[arg(long)]
        all: bool,
    },
    /// Record a payout that you made by hand
    Resolve(ManualPayout),
    /// Show what a restored journal would pay out, and then let it
    Resume {
        /// Resume without asking
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct ManualPayout {
    /// A node's id, or a payer's address
    creditor: String,
    /// The transaction in which you paid it
    #[arg(long)]
    transaction: String,
    /// How much you paid [default: the payout that is on its way, or else all that is owed]
    #[arg(long)]
    usd: Option<String>,
    /// Where you paid it, if it is owed on several networks
    #[arg(long)]
    network: Option<String>,
    /// Count a payout that is already signed as paid, once you have made sure that it cannot land
    #[arg(long)]
    force: bool,
}

#[derive(clap::Subcommand)]
pub enum CreditsCommand {
    /// Show the wallets that have credit (the default)
    List,
}

const COLUMNS: [&str; 6] = ["creditor", "network", "address", "units", "usd", "state"];
const PAYER: &str = "payer";
type Row = [String; COLUMNS.len()];
type Admin = State<Arc<AdminState>>;

fn row(admin: &AdminState, creditor: Creditor, to: &Account, amount: Amount, state: String) -> Row {
    let creditor = match creditor {
        Creditor::Payer => PAYER.to_owned(),
        Creditor::Node(id) => id.to_string(),
    };
    let address = if to.address.is_empty() { "none yet" } else { &to.address };
    let usd = admin.payments.usd(&to.asset, amount).map_or("-".into(), |usd| usd.to_string());
    [creditor, to.asset.network.clone(), address.to_owned(), amount.to_string(), usd, state]
}

pub(crate) async fn list(State(admin): Admin) -> Result<Json<Vec<Row>>, ApiError> {
    let (planner, mut rows) = (&admin.payouts.planner, Vec::new());
    for debt in planner.debts().await? {
        let state = planner.obstacle(&debt).map_or("owed".to_owned(), |obstacle| format!("owed; {obstacle}"));
        rows.push(row(&admin, debt.creditor, &debt.to, debt.amount, state));
    }
    let sending = admin.engine.journal.payouts.open().await?.into_values();
    rows.extend(
        sending.map(|payout| row(&admin, payout.creditor, &payout.to, payout.amount, "sending".into())),
    );
    Ok(Json(rows))
}

pub(super) async fn are_held(State(admin): Admin) -> Result<Json<bool>, ApiError> {
    Ok(Json(admin.engine.journal.payouts.are_held().await?))
}

pub(super) async fn resume(State(admin): Admin) -> Result<Json<&'static str>, ApiError> {
    admin.engine.journal.payouts.resume().await?;
    tracing::info!("the operator resumed payouts");
    Ok(Json("Payouts have resumed. They go with the next batch, unless you send them now."))
}

/// Also counts those that should have landed and did not.
pub(crate) async fn run_batch(
    State(admin): Admin,
    Json(all): Json<bool>,
) -> Result<Json<(Vec<Row>, usize)>, ApiError> {
    if admin.engine.journal.payouts.are_held().await? {
        return Err(ApiError::Invalid(HELD.into()));
    }
    let round = admin.payouts.run(Some(if all { Scope::All } else { Scope::Due })).await?;
    let unsent =
        round.attempts.iter().filter(|(_, outcome)| !matches!(outcome, Settlement::Landed { .. })).count();
    let unsent = unsent + if all { round.left_out.len() } else { 0 };
    let attempts = round.attempts.into_iter().map(|(payout, outcome)| {
        let state = match outcome {
            Settlement::Landed { transaction, .. } => format!("paid in {transaction}"),
            Settlement::Refused { reason } => format!("refused: {reason}"),
            Settlement::Unknown { reason }
            | Settlement::NotAttempted { reason }
            | Settlement::Unattributed { reason, .. } => {
                format!("sending: {reason}")
            }
        };
        row(&admin, payout.creditor, &payout.to, payout.amount, state)
    });
    let waiting = round
        .left_out
        .into_iter()
        .map(|(debt, why)| row(&admin, debt.creditor, &debt.to, debt.amount, format!("waits: {why}")));
    Ok(Json((attempts.chain(waiting).collect(), unsent)))
}

pub(super) async fn resolve(
    State(admin): Admin,
    Json(manual): Json<ManualPayout>,
) -> Result<Json<Vec<Row>>, ApiError> {
    let invalid = |message: &str| ApiError::Invalid(message.to_owned());
    let (node, address) = (manual.creditor.parse().ok(), canonical_address(&manual.creditor));
    if node.is_none() && address.is_none() {
        return Err(invalid("the creditor is neither a node's id nor an address"));
    }
    let usd = manual
        .usd
        .as_deref()
        .map(str::parse::<Usd>)
        .transpose()
        .map_err(|why| invalid(&format!("--usd: {why}")))?;
    let transaction = plain(manual.transaction.trim());
    if transaction.is_empty() {
        return Err(invalid("--transaction is empty"));
    }
    let networks = admin.payments.networks();
    let network_of = |creditor: Creditor, to: &Account| {
        let is_theirs = node
            .map_or(creditor == Creditor::Payer && address.as_ref() == Some(&to.address), |node| {
                creditor == Creditor::Node(node)
            });
        let is_named =
            |names: [&str; 2]| manual.network.as_deref().is_none_or(|name| names.contains(&name.trim()));
        networks.iter().find(|network| {
            is_theirs && network.asset == to.asset && is_named([&network.name, &network.asset.network])
        })
    };
    let payouts = &admin.engine.journal.payouts;
    let resolving = admin.payouts.exclusively(async {
        let mut open: Vec<_> = payouts
            .open()
            .await?
            .into_iter()
            .filter(|(_, payout)| network_of(payout.creditor, &payout.to).is_some())
            .collect();
        open.retain(|(_, payout)| {
            usd.is_none() || usd == admin.payments.usd(&payout.to.asset, payout.amount)
        });
        let mut debts = admin.payouts.planner.debts().await?;
        debts.retain(|debt| network_of(debt.creditor, &debt.to).is_some());
        let accounts = open.iter().map(|(_, payout)| (payout.creditor, &payout.to));
        for (creditor, to) in Vec::from_iter(accounts.chain(debts.iter().map(|debt| (debt.creditor, &debt.to)))) {
            if payouts.is_recorded(creditor, to, &transaction).await? {
                return Ok(Err("that transaction is recorded already"));
            }
        }
        let payout = match (open.pop(), &debts[..]) {
            (Some(payout), _) if open.is_empty() => Some(payout),
            (None, [debt]) => {
                let named = usd
                    .zip(network_of(debt.creditor, &debt.to))
                    .and_then(|(usd, network)| network.rate.amount(usd));
                return payouts
                    .record_by_hand(
                        debt.creditor,
                        debt.to.clone(),
                        named.unwrap_or(debt.amount),
                        &transaction,
                    )
                    .await
                    .map(|paid| paid.ok_or("that is more than is owed, or nothing"));
            }
            (None, []) => return Ok(Err("nothing is owed to that creditor")),
            _ => None,
        };
        let Some((id, payout)) = payout else {
            return Ok(Err("several payouts fit; choose one with --network or --usd"));
        };
        if !manual.force && admin.payments.was_payout_signed(payout.reference).await != Ok(false) {
            return Ok(Err(
                "this payout is signed and may still land, so paying it by hand may pay it twice; `payouts run` \
                 finishes it, and --force records it all the same",
            ));
        }
        payouts.finish(id, &payout, Some((&transaction, Amount::ZERO))).await.map(|()| Ok(payout))
    });
    let payout = resolving.await?.map_err(invalid)?;
    tracing::info!("the operator recorded a payout of {} units to {}", payout.amount, payout.to.address);
    Ok(Json(vec![row(&admin, payout.creditor, &payout.to, payout.amount, format!("paid in {transaction}"))]))
}

pub async fn run(Args { daemon, command }: Args<Command>) -> anyhow::Result<()> {
    let print = |rows: &[Row]| print_table(COLUMNS, rows);
    let list = async || daemon.ask::<Vec<Row>>("/payouts/list", &()).await;
    let are_held: bool = daemon.ask("/payouts/held", &()).await?;
    match command.unwrap_or(Command::List) {
        Command::List => {
            print(&list().await?)?;
            if are_held {
                println!("Note: {HELD}.");
            }
        }
        Command::Run { all } => {
            let (rows, unsent): (Vec<Row>, usize) = daemon.ask("/payouts/run", &all).await?;
            print(&rows)?;
            anyhow::ensure!(unsent == 0, "{unsent} of {} payouts have not landed", rows.len());
        }
        Command::Resolve(manual) => print(&daemon.ask::<Vec<Row>>("/payouts/resolve", &manual).await?)?,
        Command::Resume { .. } if !are_held => println!("Payouts are not held."),
        Command::Resume { yes } => {
            print(&list().await?)?;
            println!(
                "Payouts would send these. Any that was paid after the backup would be paid again, unless `payouts resolve` records it."
            );
            if !yes {
                confirm("Have you compared them with the chain, and should payouts resume?").await?;
            }
            println!("{}", daemon.ask::<String>("/payouts/resume", &()).await?);
        }
    }
    Ok(())
}

pub async fn credits(
    Args { daemon, command: None | Some(CreditsCommand::List) }: Args<CreditsCommand>,
) -> anyhow::Result<()> {
    let rows = daemon.ask::<Vec<Row>>("/payouts/list", &()).await?.into_iter().filter(|row| row[0] == PAYER);
    let rows: Vec<_> =
        rows.map(|[_, network, address, units, usd, state]| [address, network, units, usd, state]).collect();
    Ok(print_table(["payer", "network", "units", "usd", "state"], &rows)?)
}
