//! The `channels` command, and the admin routes behind it.

use std::sync::Arc;

use anyhow::ensure;
use axum::Json;
use axum::extract::State;
use tollmesh_core::channel::{Channel, Usage};
use tollmesh_core::money::Amount;
use tollmesh_engine::EngineError;
use tollmesh_engine::channels::{ClaimReport, claim_all};
use tollmesh_program::{plain, print_table};

use super::args::Args;
use super::state::AdminState;
use crate::error::ApiError;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the channels that hold money or are being watched, in dollars (the default)
    List,
    /// Claim all that vouchers owe now, whatever the fee, and move it on to pay_to
    Claim,
}

const COLUMNS: [&str; 9] =
    ["number", "id", "network", "payer", "state", "left", "used", "claimed", "unclaimed"];

fn row(admin: &AdminState, (channel, usage): &(Channel, Usage)) -> [String; 9] {
    let (payer, escrow) = (&channel.terms.payer, channel.escrow);
    let usd = |amount| admin.payments.usd(&payer.asset, amount).unwrap_or_default().to_string();
    let state = match channel.refund {
        Some(_) => "refunding",
        None if escrow.withdrawing != Amount::ZERO => "withdrawing",
        None if channel.is_dormant => "idle",
        None if escrow.balance == escrow.claimed => "empty",
        None => "open",
    };
    [
        channel.number.to_string(),
        format!("0x{}", channel.terms.id),
        payer.asset.network.clone(),
        payer.address.clone(),
        state.to_owned(),
        usd(channel.backed().saturating_minus(usage.committed)),
        usd(usage.used),
        usd(escrow.claimed),
        usd(usage.used.saturating_minus(escrow.claimed)),
    ]
}

pub(crate) async fn list(State(admin): State<Arc<AdminState>>) -> Result<Json<Vec<[String; 9]>>, ApiError> {
    let journal = &admin.engine.journal;
    journal.flush().await?;
    let (open, mut dormant) = (journal.channels.open().await?, journal.channels.dormant().await?);
    dormant.retain(|(channel, _)| channel.escrow.balance > channel.escrow.claimed);
    Ok(Json(open.iter().chain(&dormant).map(|channel| row(&admin, channel)).collect()))
}

/// By network, with what was claimed in dollars.
type Claimed = Vec<(String, String, ClaimReport)>;

pub(crate) async fn claim(State(admin): State<Arc<AdminState>>) -> Result<Json<Claimed>, ApiError> {
    admin.engine.journal.flush().await?;
    let mut claimed = Vec::new();
    for escrow in admin.engine.escrows() {
        let report = match claim_all(&admin.engine, &*escrow).await {
            Err(EngineError::PaymentsUnavailable(why)) => {
                ClaimReport { failures: vec![why], ..ClaimReport::default() }
            }
            report => report?,
        };
        let usd = admin.payments.usd(escrow.asset(), report.amount).unwrap_or_default();
        claimed.push((escrow.asset().network.clone(), usd.to_string(), report));
    }
    Ok(Json(claimed))
}

/// For `audit --chain`: each open channel of which the ledger has claimed more than its chain shows.
pub(super) async fn audit(State(admin): State<Arc<AdminState>>) -> Result<Json<Vec<String>>, ApiError> {
    let (open, mut faults) = (admin.engine.journal.channels.open().await?, Vec::new());
    for escrow in admin.engine.escrows() {
        let channels: Vec<_> = open
            .iter()
            .map(|(channel, _)| channel)
            .filter(|it| it.terms.payer.asset == *escrow.asset())
            .collect();
        let ids: Vec<_> = channels.iter().map(|channel| channel.terms.id).collect();
        let states = if ids.is_empty() {
            Vec::new()
        } else {
            escrow.read(&ids).await.map_err(EngineError::from)?.states
        };
        for (channel, state) in
            channels.into_iter().zip(states).filter(|(it, state)| it.final_claimed() > state.claimed)
        {
            let (number, claimed) = (channel.number, channel.final_claimed());
            faults.push(format!(
                "the ledger has {claimed} units claimed from channel {number}, and its chain {}",
                state.claimed
            ));
        }
    }
    Ok(Json(faults))
}

pub async fn run(Args { daemon, command }: Args<Command>) -> anyhow::Result<()> {
    if matches!(command, None | Some(Command::List)) {
        return Ok(print_table(COLUMNS, &daemon.ask::<Vec<_>>("/channels/list", &()).await?)?);
    }
    let mut failures = Vec::new();
    for (network, usd, report) in daemon.ask::<Claimed>("/channels/claim", &()).await? {
        match report.channels {
            0 => println!("{network}: nothing was claimed"),
            count => println!(
                "{network}: claimed ${usd} from {count} channels, in {}",
                plain(&report.transactions.join(", "))
            ),
        }
        failures.extend(report.failures);
    }
    ensure!(failures.is_empty(), "some vouchers could not be claimed: {}", plain(&failures.join("; ")));
    Ok(())
}
