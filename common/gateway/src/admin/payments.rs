//! The `payments` command, and the admin routes behind it.

use std::collections::VecDeque;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;
use tollmesh_core::run::{BoundPayment, RunId};
use tollmesh_engine::EngineError;
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;
use tollmesh_store::journal::{Entry, StepError};
use tollmesh_store::{Edit, Records};

use super::state::AdminState;
use super::unanswered;
use crate::error::ApiError;

/// By run: whether the operator found that a flagged payment, already counted as paid, had landed.
const REVIEWS: &str = "payment_reviews";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the latest payments (the default)
    List {
        #[command(flatten)]
        filter: Filter,
        /// How many to show
        #[arg(long, default_value_t = LISTED)]
        limit: usize,
    },
    /// Write payments to standard output as CSV
    Export(Filter),
    /// Say what became of a pending or flagged payment, once you have looked on its chain
    Resolve(Verdict),
    /// Show the requests to idempotent routes that have no answer yet, whatever paid for them
    Unanswered,
    /// Stop sending an unanswered request, once you have looked at its upstream
    GiveUp(unanswered::Verdict),
}

const LISTED: usize = 50;

#[derive(Clone, Copy, Default, clap::Args, Serialize, Deserialize)]
pub(super) struct Filter {
    /// Only those whose outcome is not known
    #[arg(long)]
    pending: bool,
    /// Only those that wait for your review
    #[arg(long)]
    flagged: bool,
}

#[derive(clap::Args, Serialize, Deserialize)]
#[command(group = clap::ArgGroup::new("verdict").required(true))]
pub(super) struct Verdict {
    /// The payment's id, as listed
    id: u64,
    /// The money reached your address
    #[arg(long, group = "verdict")]
    landed: bool,
    /// It did not, and no longer can
    #[arg(long, group = "verdict")]
    failed: bool,
    /// The transaction in which it landed, for the payer's receipt
    #[arg(long, requires = "landed")]
    transaction: Option<String>,
    /// Release it although it has not expired, and so could still land
    #[arg(long, requires = "failed")]
    #[serde(default)]
    force: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Row {
    id: u64,
    time: String,
    status: String,
    network: String,
    asset: String,
    payer: String,
    amount: String,
    usd: String,
    credited: String,
    transaction: String,
    flag: String,
}

const COLUMNS: [&str; 11] =
    ["id", "time", "status", "network", "asset", "payer", "amount", "usd", "credited", "transaction", "flag"];

impl Row {
    fn of(entry: &Entry, records: &Records) -> Result<Self, ApiError> {
        let bound = entry.run.bound_payment().ok_or(EngineError::Internal)?;
        let review = bound
            .flag
            .as_ref()
            .map(|_| records.read(REVIEWS, &entry.id.0.to_be_bytes()))
            .transpose()?
            .flatten();
        let credited = if entry.run.is_credited() { entry.run.amount } else { entry.refund };
        let status = match review.as_deref() {
            _ if entry.run.is_pending() => "pending",
            Some([0]) => "unpaid",
            _ if entry.run.is_unanswered() => "unanswered",
            _ if bound.from_credit => "from_credit",
            _ if credited != Amount::ZERO => "credited",
            _ => "settled",
        };
        let payer = &bound.payment.payer;
        Ok(Self {
            id: entry.id.0,
            time: bound.bound_at.to_string(),
            status: status.into(),
            network: payer.asset.network.clone(),
            asset: payer.asset.token.clone(),
            payer: payer.address.clone(),
            amount: entry.run.amount.to_string(),
            usd: bound.payment.usd.to_string(),
            credited: credited.to_string(),
            transaction: bound.transaction.clone(),
            flag: bound
                .flag
                .clone()
                .filter(|_| review.is_none())
                .map(|flag| format!("said used: {flag}"))
                .unwrap_or_default(),
        })
    }

    fn cells(self) -> [String; 11] {
        let Self { id, time, status, network, asset, payer, amount, usd, credited, transaction, flag } = self;
        [id.to_string(), time, status, network, asset, payer, amount, usd, credited, transaction, flag]
    }
}

/// Some rows, and where to go on from.
type Page = (Vec<Row>, Option<u64>);

pub(super) async fn list(
    State(admin): State<Arc<AdminState>>,
    Json((filter, from)): Json<(Filter, u64)>,
) -> Result<Json<Page>, ApiError> {
    let journal = &admin.engine.journal;
    let entries = journal.payments(RunId(from)).await?;
    let mut rows =
        entries.iter().map(|entry| Row::of(entry, &journal.records())).collect::<Result<Vec<_>, _>>()?;
    if filter.pending || filter.flagged {
        rows.retain(|row| {
            (filter.pending && row.status == "pending") || (filter.flagged && !row.flag.is_empty())
        });
    }
    Ok(Json((rows, entries.last().map(|last| last.id.0 + 1))))
}

/// For the dashboard.
pub(super) async fn recent(
    State(admin): State<Arc<AdminState>>,
) -> Result<Json<serde_json::Value>, ApiError> {
    let journal = &admin.engine.journal;
    let rows = |entries: Vec<Entry>| {
        entries.iter().map(|entry| Row::of(entry, &journal.records())).collect::<Result<Vec<_>, _>>()
    };
    let entry = |id| Some(Entry::live(id, journal.run(id).ok()??));
    let pending = journal.unresolved()?.into_iter().take(LISTED).filter_map(entry).collect();
    let (pending, latest) = (rows(pending)?, rows(journal.latest_payments(LISTED).await?)?);
    Ok(Json(serde_json::json!({"pending": pending, "latest": latest})))
}

pub(super) async fn resolve(
    State(admin): State<Arc<AdminState>>,
    Json(verdict): Json<Verdict>,
) -> Result<Json<String>, ApiError> {
    let (journal, id) = (&admin.engine.journal, RunId(verdict.id));
    let entry = journal.payments(id).await?.into_iter().find(|entry| entry.id == id);
    let entry = entry.ok_or(ApiError::NotFound("there is no payment with this id"))?;
    if !entry.run.is_pending() {
        if Row::of(&entry, &journal.records())?.flag.is_empty() {
            return Err(ApiError::Invalid(format!("payment {id} is neither pending nor flagged")));
        }
        journal
            .records()
            .write(vec![Edit::put(REVIEWS, id.0.to_be_bytes(), vec![u8::from(verdict.landed)])])
            .await?;
        return Ok(Json(format!(
            "payment {id} is marked {}",
            if verdict.landed { "settled" } else { "unpaid" }
        )));
    }
    let is_open =
        |bound: &&BoundPayment| bound.flag.is_none() && admin.engine.now() < bound.payment.expires_at;
    if let Some(bound) =
        entry.run.bound_payment().filter(is_open).filter(|_| !verdict.landed && !verdict.force)
    {
        let until = bound.payment.expires_at;
        return Err(ApiError::Invalid(format!(
            "payment {id} can still land until {until}; wait, or give --force"
        )));
    }
    let (settlement, result) = if verdict.landed {
        (
            Settlement::Landed { transaction: verdict.transaction.unwrap_or_default() },
            "its payer is served or credited",
        )
    } else {
        (
            Settlement::Refused { reason: "the operator said so".into() },
            "it is released, and its request is challenged again",
        )
    };
    match journal.resolve(id, settlement, admin.engine.now()).await {
        Ok(()) => {}
        Err(StepError::Journal(error)) => return Err(error.into()),
        Err(StepError::IllegalTransition(_)) => {
            return Err(ApiError::Invalid(format!("payment {id} is being settled now; look again shortly")));
        }
    }
    tracing::info!(run = %id, landed = verdict.landed, "the operator resolved a payment");
    Ok(Json(format!("payment {id} is resolved: {result}")))
}

pub async fn run(Args { daemon, command }: Args) -> anyhow::Result<()> {
    match command.unwrap_or(Command::List { filter: Filter::default(), limit: LISTED }) {
        Command::Resolve(verdict) => {
            println!("{}", daemon.ask::<String>("/payments/resolve", &verdict).await?)
        }
        Command::Unanswered => unanswered::print(&daemon).await?,
        Command::GiveUp(verdict) => {
            println!("{}", daemon.ask::<String>("/payments/give-up", &verdict).await?)
        }
        Command::List { filter, limit } => {
            let mut latest = VecDeque::new();
            each_row(&daemon, filter, |row| {
                latest.push_back(row.cells());
                latest.drain(..latest.len().saturating_sub(limit));
                Ok(())
            })
            .await?;
            print_table(COLUMNS, latest.make_contiguous())?;
        }
        Command::Export(filter) => {
            let mut csv = csv::Writer::from_writer(std::io::stdout());
            csv.write_record(COLUMNS)?;
            each_row(&daemon, filter, |row| Ok(csv.write_record(row.cells().map(inert))?)).await?;
            csv.flush()?;
        }
    }
    Ok(())
}

async fn each_row(
    daemon: &Daemon,
    filter: Filter,
    mut visit: impl FnMut(Row) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut from = Some(0);
    while let Some(start) = from {
        let rows;
        (rows, from) = daemon.ask::<Page>("/payments/list", &(filter, start)).await?;
        rows.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

/// A spreadsheet would run a facilitator's words as a formula if they began like one.
fn inert(cell: String) -> String {
    let cell = tollmesh_program::plain(&cell);
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
}
