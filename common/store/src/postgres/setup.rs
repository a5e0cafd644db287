//! Creating the journal's tables, and migrating those of format 1. Either is one transaction, so one that is
//! interrupted leaves the database as it was.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tollmesh_core::ledger::AssetAudit;
use tollmesh_core::payment::{Asset, MoneyKind};

use super::address::DatabaseUrl;
use super::batch::{Builder, argument_types};
use super::composite::{Value, query};
use super::connection::{Connection, Database};
use super::membership::LEASE;
use super::{reads, replies};
use crate::backend::{FORMAT, Identity, Item, META, Rates, Source, require_balanced};
use crate::error::JournalError;
use crate::format1::{self, LOG, Rows, Tables};

const PART: &str = "journal";
/// Restoring a dump writes this table's one row anew, which is how a restore is noticed.
const HOME: &str =
    "CREATE TABLE tollmesh_home (id uuid PRIMARY KEY); INSERT INTO tollmesh_home VALUES (gen_random_uuid())";
const SCHEMA: &str = concat!(include_str!("schema.sql"), include_str!("functions.sql"));
/// Release 1 takes this lock for every change, so none is under way while we hold it.
const RELEASE_1_LOCK: &str = "SELECT pg_advisory_xact_lock(1953459308, 1)";
const IMPORTED_BYTES_AT_ONCE: usize = 2 << 20;

/// A transaction in which the journal's tables have format 2. Dropping it rolls it back.
pub(crate) struct Setup(Arc<Connection>);

impl Setup {
    pub async fn begin(url: DatabaseUrl, kind: MoneyKind, rates: &Rates) -> Result<Self, JournalError> {
        let setup = Self(Arc::new(Database::new(url)?.connect(|_| {}).await?));
        match setup.0.begin_migration(PART, FORMAT as usize).await? {
            0 => setup.run(&format!("{HOME}; {SCHEMA}")).await?,
            1 => setup.migrate(kind, rates.clone()).await?,
            _ => {
                return setup
                    .identity()
                    .await?
                    .map(|row| Identity::read(&row, kind))
                    .transpose()
                    .map(|_| setup);
            }
        }
        setup.0.set_version(PART, FORMAT as usize).await.map(|()| setup)
    }

    async fn run(&self, statements: &str) -> Result<(), JournalError> {
        Ok(self.0.client.batch_execute(statements).await?)
    }

    /// A coordinator of release 1 that starts afterwards finds a newer version, and refuses the database.
    async fn migrate(&self, kind: MoneyKind, rates: Rates) -> Result<(), JournalError> {
        self.wait_for_release_1().await?;
        tracing::info!("migrating the journal to format 2");
        self.run("DROP TABLE tollmesh_members; ALTER TABLE tollmesh_records RENAME TO tollmesh_old_records")
            .await?;
        self.run(SCHEMA).await?;
        let old = OldTables {
            connection: self.0.clone(),
            records: "tollmesh_old_records",
            runtime: Handle::current(),
        };
        self.import(Box::new(move |take| format1::convert(&old, kind, &rates, take))).await?;
        self.run("DROP TABLE tollmesh_old_records, tollmesh_log, tollmesh_archive").await
    }

    /// One that still runs would lose the writes that it has under way. One that was killed stops renewing its lease.
    async fn wait_for_release_1(&self) -> Result<(), JournalError> {
        let has_members = async || {
            Ok::<_, JournalError>(
                !query(&self.0.client, "SELECT FROM tollmesh_members WHERE expires > clock_timestamp()", &[])
                    .await?
                    .is_empty(),
            )
        };
        let deadline = tokio::time::Instant::now() + LEASE + Duration::from_secs(1);
        while has_members().await? && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        self.run(RELEASE_1_LOCK).await?;
        match has_members().await? {
            true => Err(JournalError::Refused(
                "a coordinator of release 1 is still running on it; stop them all, and then start this one"
                    .into(),
            )),
            false => Ok(()),
        }
    }

    /// It is random, and made with the tables.
    pub async fn home(&self) -> Result<String, JournalError> {
        Ok(query(&self.0.client, "SELECT id::text FROM tollmesh_home", &[]).await?[0].try_get(0)?)
    }

    pub async fn identity(&self) -> Result<Option<Bytes>, JournalError> {
        let rows = query(
            &self.0.client,
            "SELECT value FROM tollmesh_records WHERE name = $1 AND key = $2",
            &[&META, &Identity::KEY],
        )
        .await?;
        Ok(rows.first().map(|row| row.try_get::<_, Vec<u8>>(0)).transpose()?.map(Into::into))
    }

    /// Fills the empty tables, and audits them.
    pub async fn import(&self, source: Source<'static>) -> Result<BTreeMap<Asset, AssetAudit>, JournalError> {
        let (client, (sender, mut items)) = (&self.0.client, mpsc::channel(16));
        let reading = tokio::task::spawn_blocking(move || {
            source(&mut |item| sender.blocking_send(item).map_err(|_| JournalError::Closed))
        });
        let (types, mut last_id, mut is_done) = (argument_types(client).await?, 0, false);
        while !is_done {
            let (mut builder, mut bytes, mut with_replies) = (Builder::new(0), 0, Vec::new());
            while bytes < IMPORTED_BYTES_AT_ONCE && !is_done {
                let item = items.recv().await;
                is_done = item.is_none();
                match &item {
                    Some(Item::LastId(id)) => last_id = id.0,
                    Some(Item::Run(run, Some(reply))) => with_replies.push((run.clone(), reply.clone())),
                    _ => {}
                }
                bytes += item.as_ref().map_or(0, Item::size);
                item.into_iter().try_for_each(|item| builder.add_item(item))?;
            }
            replies::insert(
                client,
                &with_replies.iter().map(|(run, reply)| (&**run, reply)).collect::<Vec<_>>(),
            )
            .await?;
            builder.finish().send(client, &types, None).await?;
        }
        reading.await.map_err(JournalError::io)??;
        let continue_ids = "SELECT setval('tollmesh_run_ids', $1 + 1), setval('tollmesh_entry_ids', (SELECT coalesce(max(id), 0) + 1 FROM tollmesh_entries))";
        query(client, continue_ids, &[&(last_id as i64)]).await?;
        require_balanced(&reads::audit(client).await?)
    }

    pub async fn commit(self) -> Result<(), JournalError> {
        self.run("COMMIT").await
    }

    /// Commits what was done so far, and begins another transaction under the same lock.
    pub async fn commit_and_continue(self) -> Result<Self, JournalError> {
        self.run("COMMIT").await?;
        self.0.begin_migration(PART, FORMAT as usize).await.map(|_| self)
    }
}

/// Finds what a start would refuse, and converts a journal of format 1 without storing the result.
/// Returns whether it has to be migrated.
pub(crate) async fn check(url: DatabaseUrl, kind: MoneyKind, rates: &Rates) -> Result<bool, JournalError> {
    let setup = Setup(Arc::new(Database::new(url)?.connect(|_| {}).await?));
    let version = setup.0.begin_migration(PART, FORMAT as usize).await?;
    setup.run("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    if version == 1 {
        let (old, rates) = (
            OldTables {
                connection: setup.0.clone(),
                records: "tollmesh_records",
                runtime: Handle::current(),
            },
            rates.clone(),
        );
        tokio::task::spawn_blocking(move || format1::convert(&old, kind, &rates, &mut |_| Ok(())))
            .await
            .map_err(JournalError::io)??;
    } else if version > 1 {
        setup.identity().await?.map(|row| Identity::read(&row, kind)).transpose()?;
    }
    Ok(version == 1)
}

/// Format 1 had its log in one table, and its other tables as rows of two more.
struct OldTables {
    connection: Arc<Connection>,
    records: &'static str,
    runtime: Handle,
}

impl OldTables {
    fn query(
        &self,
        statement: &str,
        parameters: &[&dyn Value],
    ) -> Result<Vec<tokio_postgres::Row>, JournalError> {
        Ok(self.runtime.block_on(query(&self.connection.client, statement, parameters))?)
    }
}

impl Tables for OldTables {
    fn names(&self) -> Result<Vec<String>, JournalError> {
        self.query(&format!("SELECT DISTINCT name FROM {}", self.records), &[])?
            .iter()
            .map(|row| Ok(row.try_get(0)?))
            .collect()
    }

    fn page(&self, table: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError> {
        let rows = if table == LOG {
            // A key that is longer than a number comes just after that number.
            let first = from
                .first_chunk()
                .map_or(0, |number| i64::from_be_bytes(*number) + i64::from(from.len() > 8));
            self.query(
                "SELECT int8send(number), rows FROM tollmesh_log WHERE number >= $1 ORDER BY number LIMIT $2",
                &[&first, &(limit as i64)],
            )?
        } else {
            let is_archived =
                ["journal.replies", "journal.spent", "journal.history", "journal.payouts"].contains(&table);
            let place = if is_archived { "tollmesh_archive" } else { self.records };
            self.query(
                &format!(
                    "SELECT key, value FROM {place} WHERE name = $1 AND key >= $2 ORDER BY key LIMIT $3"
                ),
                &[&table, &from, &(limit as i64)],
            )?
        };
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get::<_, Vec<u8>>(1)?.into()))).collect()
    }
}
