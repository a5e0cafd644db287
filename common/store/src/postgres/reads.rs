//! Rows as they come back from the database, and the reads that more than one task makes.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;
use tollmesh_core::digest::Digest;

use tokio_postgres::{Client, Row};
use tollmesh_core::key::UrlKey;
use tollmesh_core::ledger::{Audit, Entry, Labels, LedgerAccount, Position, Sums, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::{Member, RunId, StoredRun};
use tollmesh_core::shares::CallerId;

use super::composite::{query, time, timestamp};
use super::shared::Shared;
use crate::backend::{Load, UrlWriteRow};
use crate::codec::decode;
use crate::error::JournalError;

pub(super) const RUNS: &str = "SELECT id, version, owner, detail FROM tollmesh_runs";
/// It repeats the condition of an index, which the planner needs in order to use that.
pub(super) const UNFINISHED: &str = "(is_unfinished OR owner IS NOT NULL) AND is_unfinished";
pub(super) const ENTRIES: &str = "SELECT time, id, run, key, count, kind, from_account, to_account, network, asset, amount::text, usd::text, \
    payer, route, host, node, transaction, ending, key_period FROM tollmesh_entries";
pub(super) const TOTALS: &str =
    "SELECT name, network, asset, amount::text FROM tollmesh_totals WHERE amount <> 0";
const AUDITED_AT_ONCE: i64 = 10_000;

pub(super) fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, JournalError> {
    text.parse().map_err(|error| JournalError::Damaged(format!("{text:?} cannot be read: {error}")))
}

pub(super) fn run_of(row: &Row) -> Result<Arc<StoredRun>, JournalError> {
    let (id, version, owner): (i64, i32, Option<i64>) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    Ok(Arc::new(StoredRun {
        id: RunId(id as u64),
        version: version as u32,
        owner: owner.map(|owner| owner as Member),
        ..decode("a run", row.try_get(3)?)?
    }))
}

pub(super) fn entry_of(row: &Row) -> Result<Entry, JournalError> {
    let text = |column: usize| row.try_get::<_, Option<&str>>(column);
    let id = |column: usize| row.try_get::<_, Option<i64>>(column).map(|id| id.map(|id| RunId(id as u64)));
    let payer = Account {
        address: text(12)?.unwrap_or_default().to_owned(),
        asset: Asset { network: row.try_get(8)?, token: row.try_get(9)? },
    };
    Ok(Entry {
        position: Position { time: timestamp(row.try_get(0)?), id: row.try_get::<_, i64>(1)? as u64 },
        run: id(2)?,
        count: row.try_get::<_, i32>(4)? as u32,
        kind: parse(row.try_get(5)?)?,
        from: parse(row.try_get(6)?)?,
        to: parse(row.try_get(7)?)?,
        amount: Amount::new(parse(row.try_get(10)?)?),
        usd: parse(row.try_get(11)?)?,
        node: text(15)?.map(parse).transpose()?,
        transaction: text(16)?.map(Into::into),
        ending: text(17)?.map(parse).transpose()?,
        labels: Arc::new(Labels {
            payer: Arc::new(payer),
            key: id(3)?,
            key_period: row.try_get::<_, Option<i32>>(18)?.map(|day| day as u32),
            route: text(13)?.unwrap_or_default().to_owned().into(),
            host: text(14)?.map(Into::into),
        }),
    })
}

pub(super) fn sums_of(rows: &[Row]) -> Result<Sums, JournalError> {
    let mut sums = Sums::default();
    for row in rows {
        sums.add(
            &Asset { network: row.try_get(1)?, token: row.try_get(2)? },
            parse(row.try_get(0)?)?,
            parse(row.try_get(3)?)?,
        );
    }
    Ok(sums)
}

pub(super) fn note_url_write(
    shared: &Shared,
    url: &[u8],
    stale_through: i64,
    detail: &[u8],
) -> Result<(), JournalError> {
    let (url, write): (UrlKey, _) = (decode("a URL", url)?, decode("a URL's last write", detail)?);
    shared.url_writes.note(url, UrlWriteRow { write, stale_through: RunId(stale_through as u64) });
    Ok(())
}

/// It also keeps the counts for the limits.
pub(super) async fn load(shared: &Shared) -> Result<Load, JournalError> {
    let select = format!(
        "SELECT state, request_key IS NOT NULL, payer, count(*)
        FROM tollmesh_runs WHERE {UNFINISHED} GROUP BY 1, 2, 3
        UNION ALL SELECT 'reply bytes', false, '', coalesce(sum(pg_table_size(inhrelid)), 0)::bigint
        FROM pg_inherits WHERE inhparent = 'tollmesh_replies'::regclass AND pg_relation_size(inhrelid) > 0"
    );
    let mut load = Load::default();
    for row in shared.query(&select, &[]).await? {
        let (state, payer): (&str, &str) = (row.try_get(0)?, row.try_get(2)?);
        let (address, count) =
            (payer.split_once(' ').map_or("", |(_, address)| address), row.try_get::<_, i64>(3)? as usize);
        match (state, row.try_get(1)?) {
            ("reply bytes", _) => {
                load.reply_bytes = count as u64;
                continue;
            }
            ("settling", _) => load.settling += count,
            ("overdue", _) => *load.overdue.entry(address.to_owned()).or_default() += count,
            ("paid" | "sent", true) => load.paid_requests += count,
            ("issued", _) => load.unspent_tokens += count,
            _ => {}
        }
        load.unfinished += count;
        let caller = match payer.strip_prefix("balance:").and_then(|ids| ids.split(':').next()?.parse().ok())
        {
            Some(id) => CallerId::of_balance(RunId(id)),
            None => match payer.strip_prefix("channel:").and_then(|id| hex::decode(id).ok()?.try_into().ok())
            {
                Some(id) => CallerId::of(Digest(id)),
                None => CallerId::of_wallet(address),
            },
        };
        load.count_payer(caller, state == "settling", count as i64);
    }
    shared.load.lock().clone_from(&load);
    Ok(load)
}

/// The caller's transaction keeps the tables still.
pub(super) async fn audit(client: &Client) -> Result<Audit, JournalError> {
    let mut audit = Audit { stored: sums_of(&query(client, TOTALS, &[]).await?)?, ..Audit::default() };
    for row in query(client, &format!("{RUNS} WHERE {UNFINISHED}"), &[]).await? {
        let run = run_of(&row)?;
        audit.in_runs.add(&run.labels.payer.asset, Total::Account(LedgerAccount::Work), run.held().signed());
    }
    let (select, mut from) =
        (format!("{ENTRIES} WHERE (time, id) >= ($1, $2) ORDER BY time, id LIMIT $3"), Position::default());
    loop {
        let rows = query(client, &select, &[&time(from.time), &(from.id as i64), &AUDITED_AT_ONCE]).await?;
        for row in &rows {
            let entry = entry_of(row)?;
            audit.recomputed.add_entry(&entry);
            from = entry.position.next();
        }
        if rows.len() < AUDITED_AT_ONCE as usize {
            return Ok(audit);
        }
    }
}
