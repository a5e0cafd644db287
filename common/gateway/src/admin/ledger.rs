//! The `ledger` command, and the admin routes behind it.

use super::export::Cursor;
use std::io::{BufWriter, IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tollmesh_core::bad_request::quoted;
use tollmesh_core::ledger::{Entry, EntryKind};
use tollmesh_core::node::served_by;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::network::canonical_address;
use tollmesh_program::admin::Daemon;
use tollmesh_program::{plain, print_rows, print_table};
use tollmesh_store::journal::RefundError;

use super::report::{self, Grouping, Report};
use super::spreadsheet::inert;
use super::state::AdminState;
use crate::entries::{EntryRow, parse_time, period};
use crate::error::ApiError;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// It has no default subcommand.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write entries to standard output, oldest first
    Export {
        #[command(flatten)]
        filter: Filter,
        /// JSON is one object a line
        #[arg(long, default_value = "csv", ignore_case = true)]
        format: ExportFormat,
    },
    /// Add up requests, revenue, nodes' shares and fees
    Report {
        #[arg(long, default_value = "day", ignore_case = true)]
        by: Grouping,
        #[command(flatten)]
        period: Period,
        #[arg(long, default_value = "table", ignore_case = true)]
        format: ReportFormat,
    },
    /// Show one run: who paid, who served it, how it ended, and its entries
    Show {
        /// As an error or an entry names it
        #[arg(value_parser = parse_run)]
        run: u64,
    },
    /// Give a run's price back to the balance or the wallet that paid it
    Refund {
        /// As an error or an entry names it
        #[arg(value_parser = parse_run)]
        run: u64,
    },
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum ExportFormat {
    Csv,
    Json,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ReportFormat {
    Table,
    Csv,
    Json,
}

#[derive(Clone, Copy, clap::Args, Serialize, Deserialize)]
pub(super) struct Period {
    /// From this month, date or time on. A date begins at midnight in UTC
    #[arg(long, value_name = "DATE", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Up to this month, date or time, which is left out
    #[arg(long, value_name = "DATE", value_parser = parse_time)]
    until: Option<Timestamp>,
}

#[derive(clap::Args, Serialize, Deserialize)]
pub(super) struct Filter {
    #[command(flatten)]
    period: Period,
    /// Only this wallet's entries, and those of its balances
    #[arg(long, value_name = "ADDRESS", value_parser = parse_payer)]
    payer: Option<String>,
    /// Only this route's entries, such as "POST /proxy"
    #[arg(long)]
    route: Option<String>,
}

pub(crate) fn parse_run(text: &str) -> Result<u64, String> {
    text.trim()
        .parse()
        .ok()
        .filter(|id| RunId(*id) < RunId::MAX)
        .ok_or_else(|| format!("{} is not a run's number", quoted(text)))
}

fn parse_payer(text: &str) -> Result<String, &'static str> {
    canonical_address(text).ok_or("expected an EVM address, a Solana address or a principal")
}

/// Some entries, and where to go on from.
type Page = (Vec<EntryRow>, Option<Cursor>);

pub(super) async fn export(
    State(admin): State<Arc<AdminState>>,
    Json((filter, cursor)): Json<(Filter, Cursor)>,
) -> Result<Json<Page>, ApiError> {
    let range = period(filter.period.since, filter.period.until).map_err(ApiError::Invalid)?;
    let (entries, next) = cursor.page(&admin.engine.journal.ledger, range).await?;
    let wanted = entries.iter().filter(|entry| {
        filter.payer.as_deref().is_none_or(|payer| entry.payer() == Some(payer))
            && filter
                .route
                .as_deref()
                .is_none_or(|route| entry.labels.route.eq_ignore_ascii_case(route.trim()))
    });
    Ok(Json((wanted.map(EntryRow::of).collect(), next)))
}

pub(super) async fn report(
    State(admin): State<Arc<AdminState>>,
    Json((by, Period { since, until })): Json<(Grouping, Period)>,
) -> Result<Json<Report>, ApiError> {
    Ok(Json(
        report::report(&admin.engine.journal.ledger, by, period(since, until).map_err(ApiError::Invalid)?)
            .await?,
    ))
}

/// Labelled lines, and the entries.
type RunDetails = (Vec<(String, String)>, Vec<EntryRow>);

pub(crate) async fn show(
    State(admin): State<Arc<AdminState>>,
    Json(id): Json<u64>,
) -> Result<Json<RunDetails>, ApiError> {
    let (journal, id) = (&admin.engine.journal, RunId(id));
    let (entries, stored) = (journal.ledger.of_run(id).await?, journal.runs.get(id).await?);
    let labels = stored.as_ref().map(|stored| &stored.labels).or(entries.first().map(|entry| &entry.labels));
    let labels = labels.ok_or_else(|| ApiError::Invalid(RefundError::Unknown(id).to_string()))?;
    let wallet = Some(&*labels.payer.address).filter(|address| !address.is_empty()).unwrap_or("a grant");
    let capture = entries.iter().find(|entry| entry.kind == EntryKind::Capture);
    let endings: Vec<_> =
        entries.iter().filter_map(|entry| entry.ending.map(|ending| ending.to_string())).collect();
    let ended = match stored.as_deref() {
        Some(stored) if stored.is_unfinished() && stored.run.is_pending() => {
            "not yet: its payment has no known outcome".to_owned()
        }
        Some(stored) if stored.is_unfinished() => "not yet".to_owned(),
        _ => endings
            .chunk_by(|one, next| one == next)
            .map(|same| &*same[0])
            .collect::<Vec<_>>()
            .join(", then "),
    };
    let lines = [
        ("run", Some(id.to_string())),
        (
            "paid by",
            Some(
                match (
                    labels.key,
                    entries.iter().find_map(Entry::balance).filter(|_| labels.key_period.is_some()),
                ) {
                    (Some(key), Some(balance)) => format!("key {key} of balance {balance}, of {wallet}"),
                    (Some(key), None) => format!("balance {key}, of {wallet}"),
                    (None, _) => wallet.to_owned(),
                },
            ),
        ),
        ("network", Some(labels.payer.asset.network.clone())),
        ("route", Some(labels.route.to_string())),
        ("host", labels.host.as_deref().map(str::to_owned)),
        ("served by", capture.map(|capture| served_by(capture.node))),
        ("ended", Some(ended)),
        ("flag", stored.as_ref().and_then(|stored| stored.run.bound_payment()?.flag.clone())),
    ];
    let lines = lines
        .into_iter()
        .filter_map(|(label, text)| Some((label.to_owned(), text.filter(|text| !text.is_empty())?)));
    Ok(Json((lines.collect(), entries.iter().map(EntryRow::of).collect())))
}

pub(super) async fn refund(
    State(admin): State<Arc<AdminState>>,
    Json(id): Json<u64>,
) -> Result<Json<String>, ApiError> {
    let entry = admin.engine.journal.ledger.refund(RunId(id)).await.map_err(|error| match error {
        RefundError::Journal(error) => error.into(),
        RefundError::Unknown(_)
        | RefundError::NothingKept(_)
        | RefundError::Unconfirmed(_)
        | RefundError::Unsettled(_) => ApiError::Invalid(error.to_string()),
    })?;
    tracing::info!(run = id, "the operator refunded a run");
    Ok(Json(format!("run {id} is refunded: ${} went back to {}", entry.usd, entry.to)))
}

pub async fn run(Args { daemon, command }: Args) -> anyhow::Result<()> {
    match command {
        Command::Export { filter, format } => write_export(&daemon, &filter, format).await?,
        Command::Report { by, period, format } => {
            print_report(daemon.ask("/ledger/report", &(by, period)).await?, format)?
        }
        Command::Refund { run } => println!("{}", daemon.ask::<String>("/ledger/refund", &run).await?),
        Command::Show { run } => {
            let (lines, entries): RunDetails = daemon.ask("/ledger/show", &run).await?;
            lines.iter().for_each(|(label, text)| println!("{label:11}{}", plain(text)));
            println!();
            let row = |entry: EntryRow| {
                [
                    entry.time,
                    entry.kind,
                    entry.from,
                    entry.to,
                    entry.usd.text(),
                    entry.transaction.unwrap_or_default(),
                ]
            };
            print_table(
                ["time", "kind", "from", "to", "usd", "transaction"],
                &entries.into_iter().map(row).collect::<Vec<_>>(),
            )?;
        }
    }
    Ok(())
}

/// It holds one page at a time. Progress goes to standard error, unless the entries themselves are on the screen.
async fn write_export(daemon: &Daemon, filter: &Filter, format: ExportFormat) -> anyhow::Result<()> {
    let (mut from, mut count, mut told_at) = (Some(Cursor::default()), 0, Instant::now());
    while let Some(cursor) = from {
        let rows;
        (rows, from) = daemon.ask::<Page>("/ledger/export", &(filter, cursor)).await?;
        count += rows.len();
        let mut out = BufWriter::new(std::io::stdout().lock());
        if format == ExportFormat::Json {
            rows.iter().try_for_each(|row| writeln!(out, "{}", serde_json::to_string(row)?))?;
        } else {
            let head = cursor.is_at_start().then(|| EntryRow::COLUMNS.map(str::to_owned));
            write_csv(&mut out, head.into_iter().chain(rows.into_iter().map(EntryRow::cells)))?;
        }
        out.flush()?;
        if let Some(next) =
            from.filter(|_| told_at.elapsed() >= PROGRESS_INTERVAL && !std::io::stdout().is_terminal())
        {
            eprintln!("{count} entries so far, up to {}", next.position.time);
            told_at = Instant::now();
        }
    }
    Ok(())
}

pub(crate) fn write_csv(
    out: impl Write,
    rows: impl IntoIterator<Item: IntoIterator<Item = String>>,
) -> anyhow::Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    rows.into_iter().try_for_each(|row| csv.write_record(row.into_iter().map(inert)))?;
    Ok(csv.flush()?)
}

fn print_report(Report { columns, rows }: Report, format: ReportFormat) -> anyhow::Result<()> {
    match format {
        ReportFormat::Table => print_rows(&columns, &rows)?,
        ReportFormat::Csv => write_csv(std::io::stdout(), [columns].into_iter().chain(rows))?,
        ReportFormat::Json => {
            let object = |row: &Vec<String>| {
                let cell = |(place, text): (usize, &String)| {
                    if place == 0 {
                        serde_json::value::to_raw_value(text)
                    } else {
                        serde_json::value::RawValue::from_string(text.clone())
                    }
                };
                columns
                    .iter()
                    .zip(row.iter().enumerate().map(cell))
                    .map(|(name, cell)| Ok((name, cell?)))
                    .collect::<serde_json::Result<std::collections::BTreeMap<_, _>>>()
            };
            println!("{}", serde_json::to_string(&rows.iter().map(object).collect::<Result<Vec<_>, _>>()?)?);
        }
    }
    Ok(())
}
