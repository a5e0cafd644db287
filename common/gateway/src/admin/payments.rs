//! The `payments` command, and the admin routes behind it.

use std::collections::VecDeque;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;
use tollmesh_core::run::{Backing, BoundPayment, IllegalTransition, RunId, StoredRun};
use tollmesh_engine::EngineError;
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;
use tollmesh_store::Journal;
use tollmesh_store::journal::{Review, StepError};

use super::args::Args;
use super::spreadsheet::inert;
use super::state::AdminState;
use super::unanswered;
use crate::error::ApiError;

#[derive(clap::Subcommand)]
pub enum Command {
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
    Resolve(Resolution),
    /// Show the requests to idempotent routes that have no answer yet, whatever paid for them
    Unanswered,
    /// Stop sending an unanswered request, once you have looked at its upstream
    GiveUp(unanswered::GiveUp),
}

const LISTED: usize = 50;
const PAGE: usize = 2000;

#[derive(Clone, Copy, Default, clap::Args, Serialize, Deserialize)]
pub struct Filter {
    /// Only those whose outcome is not known
    #[arg(long)]
    pending: bool,
    /// Only those that wait for your review
    #[arg(long)]
    flagged: bool,
}

#[derive(clap::Args, Serialize, Deserialize)]
#[command(group = clap::ArgGroup::new("verdict").required(true))]
pub struct Resolution {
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
pub(crate) struct Row {
    pub id: u64,
    pub time: String,
    pub status: String,
    pub network: String,
    asset: String,
    pub payer: String,
    amount: String,
    pub usd: String,
    credited: String,
    transaction: String,
    pub flag: String,
    /// `no` while a reorganisation could still undo it.
    r#final: String,
}

const COLUMNS: [&str; 12] = [
    "id",
    "time",
    "status",
    "network",
    "asset",
    "payer",
    "amount",
    "usd",
    "credited",
    "transaction",
    "flag",
    "final",
];

impl Row {
    async fn of(stored: &StoredRun, journal: &Journal) -> Result<Self, ApiError> {
        let bound = stored.run.bound_payment().ok_or(EngineError::Internal)?;
        let review = if bound.flag.is_some() { journal.payments.has_landed(stored.id).await? } else { None };
        let watch = if stored.backing == Backing::Unfinal {
            journal.finality.watch_of(stored.id).await?
        } else {
            None
        };
        let credited = stored.refunded();
        let status = match review {
            _ if stored.run.is_pending() => "pending",
            Some(false) => "unpaid",
            _ if stored.backing == Backing::Revoked => "unpaid",
            _ if stored.is_unfinished() && stored.run.is_unanswered() => "unanswered",
            _ if stored.uncollected() != Amount::ZERO => "unsettled",
            _ if bound.from_credit => "from_credit",
            _ if credited != Amount::ZERO => "credited",
            _ => "settled",
        };
        let payer = &bound.payment.payer;
        Ok(Self {
            id: stored.id.0,
            r#final: if stored.backing == Backing::Unfinal
                || stored.run.is_pending()
                || stored.uncollected() != Amount::ZERO
            {
                "no"
            } else {
                "yes"
            }
            .into(),
            time: bound.bound_at.to_string(),
            status: status.into(),
            network: payer.asset.network.clone(),
            asset: payer.asset.token.clone(),
            payer: payer.address.clone(),
            amount: stored.run.amount.to_string(),
            usd: bound.payment.usd.to_string(),
            credited: credited.to_string(),
            transaction: bound.transaction.clone(),
            flag: bound
                .flag
                .clone()
                .filter(|_| review.is_none())
                .or(watch.and_then(|watch| watch.flag))
                .unwrap_or_default(),
        })
    }

    async fn all(runs: &[Arc<StoredRun>], journal: &Journal) -> Result<Vec<Self>, ApiError> {
        let mut rows = Vec::new();
        for run in runs {
            rows.push(Self::of(run, journal).await?);
        }
        Ok(rows)
    }

    fn cells(self) -> [String; 12] {
        [
            self.id.to_string(),
            self.time,
            self.status,
            self.network,
            self.asset,
            self.payer,
            self.amount,
            self.usd,
            self.credited,
            self.transaction,
            self.flag,
            self.r#final,
        ]
    }
}

/// Some rows, and where to go on from.
type Page = (Vec<Row>, Option<u64>);

pub(super) async fn list(
    State(admin): State<Arc<AdminState>>,
    Json((filter, from)): Json<(Filter, u64)>,
) -> Result<Json<Page>, ApiError> {
    let journal = &admin.engine.journal;
    let runs = journal.payments.page(RunId(from)..RunId::MAX, false, PAGE).await?;
    let mut rows = Row::all(&runs, journal).await?;
    if filter.pending || filter.flagged {
        rows.retain(|row| {
            (filter.pending && row.status == "pending") || (filter.flagged && !row.flag.is_empty())
        });
    }
    Ok(Json((rows, runs.last().map(|last| last.id.0 + 1))))
}

/// Payments with no known outcome, and the latest payments.
pub(crate) async fn recent(journal: &Journal) -> Result<(Vec<Row>, Vec<Row>), ApiError> {
    let (pending, latest) =
        (journal.runs.unresolved().await?, journal.payments.page(RunId(0)..RunId::MAX, true, LISTED).await?);
    Ok((Row::all(&pending[..pending.len().min(LISTED)], journal).await?, Row::all(&latest, journal).await?))
}

pub(super) async fn resolve(
    State(admin): State<Arc<AdminState>>,
    Json(verdict): Json<Resolution>,
) -> Result<Json<String>, ApiError> {
    let (journal, id) = (&admin.engine.journal, RunId(verdict.id));
    let stored =
        journal.runs.get(id.min(RunId::MAX)).await?.filter(|stored| stored.run.bound_payment().is_some());
    let stored = stored.ok_or(ApiError::NotFound("there is no payment with this id"))?;
    let busy = |error| match error {
        StepError::Journal(error) => ApiError::from(error),
        StepError::IllegalTransition(_) => {
            ApiError::Invalid(format!("payment {id} is being settled or served now; look again shortly"))
        }
    };
    let transaction = tollmesh_program::plain(verdict.transaction.as_deref().unwrap_or_default().trim());
    if stored.backing == Backing::Unfinal {
        let has_ended = match verdict.landed {
            true if !transaction.is_empty() => {
                journal.finality.move_to(id, transaction).await.and(journal.finality.finalize(id).await)?
            }
            true => journal.finality.finalize(id).await?,
            false if verdict.force || !Row::of(&stored, journal).await?.flag.is_empty() => {
                journal.finality.take_back(id).await?
            }
            false => {
                return Err(ApiError::Invalid(format!(
                    "payment {id} has landed, and is watched until it is final; give --force to take it back"
                )));
            }
        };
        let result =
            if verdict.landed { "counted as final" } else { "unpaid, and what it bought is taken back" };
        return has_ended
            .then(|| Json(format!("payment {id} is {result}")))
            .ok_or_else(|| busy(IllegalTransition.into()));
    }
    if !stored.run.is_pending() {
        if Row::of(&stored, journal).await?.flag.is_empty() {
            return Err(ApiError::Invalid(format!("payment {id} is neither pending nor flagged")));
        }
        let review = if verdict.landed { Review::Landed { transaction } } else { Review::Failed };
        journal.payments.review(&stored, review).await.map_err(busy)?;
        return Ok(Json(format!(
            "payment {id} is marked {}",
            if verdict.landed { "settled" } else { "unpaid" }
        )));
    }
    let is_open =
        |bound: &&BoundPayment| bound.flag.is_none() && admin.engine.now() < bound.payment.expires_at;
    if let Some(bound) =
        stored.run.bound_payment().filter(is_open).filter(|_| !verdict.landed && !verdict.force)
    {
        let until = bound.payment.expires_at;
        return Err(ApiError::Invalid(format!(
            "payment {id} can still land until {until}; wait, or give --force"
        )));
    }
    let (settlement, result) = if verdict.landed {
        (Settlement::landed(transaction), "its payer is served or credited")
    } else {
        (
            Settlement::Refused { reason: "the operator said so".into() },
            "it is released, and its request is challenged again",
        )
    };
    journal.runs.resolve(id, settlement).await.map_err(busy)?;
    tracing::info!(run = %id, landed = verdict.landed, "the operator resolved a payment");
    Ok(Json(format!("payment {id} is resolved: {result}")))
}

pub async fn run(Args { daemon, command }: Args<Command>) -> anyhow::Result<()> {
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
