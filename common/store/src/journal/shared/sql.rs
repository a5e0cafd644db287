//! The journal's tables in PostgreSQL, and every statement that touches them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::try_join;
use tokio_postgres::{Client, Row, Statement};
use tollmesh_core::digest::Digest;
use tollmesh_core::payment::PaymentId;

use super::{Cluster, Member};
use crate::JournalError;
use crate::disk::{Disk, Edit, LOG, MemoryDisk, Rows};
use crate::journal::table;
use crate::postgres::{Connection, cause, within};

/// Part of the stored format: add steps at the end, and change none.
const SCHEMA: [&str; 1] = ["
    CREATE TABLE tollmesh_home (id uuid PRIMARY KEY);
    INSERT INTO tollmesh_home VALUES (gen_random_uuid());
    CREATE TABLE tollmesh_members (
        id bigserial PRIMARY KEY, url text NOT NULL, expires timestamptz NOT NULL, next_batch bigint NOT NULL);
    CREATE TABLE tollmesh_log (number bigint PRIMARY KEY, rows bytea NOT NULL, edits bytea NOT NULL);
    CREATE TABLE tollmesh_records (name text COLLATE \"C\", key bytea, value bytea NOT NULL, PRIMARY KEY (name, key));
    CREATE TABLE tollmesh_archive (LIKE tollmesh_records INCLUDING ALL);
    ALTER TABLE tollmesh_log ALTER rows SET STORAGE EXTERNAL;
    ALTER TABLE tollmesh_archive ALTER value SET STORAGE EXTERNAL"];

pub(super) const BEGIN: &str = "BEGIN; SELECT pg_advisory_xact_lock(1953459308, 1)";

/// A member that freezes in its turn holds the others up until the server ends its session.
const SESSION: &str = "
    SET idle_in_transaction_session_timeout = '3s';
    SET tcp_user_timeout = '3s';
    SET plan_cache_mode = force_generic_plan;
    SET enable_seqscan = off;
    SET jit = off;
    LISTEN tollmesh";

/// For one that froze where those time-outs do not reach.
const END_STALE_TURN: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND (classid, objid) = (1953459308, 1)
        AND datname = current_database() AND usename = current_user
        AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '8s'";

const READ_TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const BATCHES_PER_PAGE: usize = 256;
/// A statement carries about this much, so that none is on its way for long.
const STATEMENT_BYTES: usize = 4 << 20;

/// Tables that only the database has. Every member keeps a copy of the rest.
pub(super) fn is_archived(name: &str) -> bool {
    [table::REPLIES, table::SPENT, table::HISTORY, table::PAYOUTS].contains(&name)
}

pub(super) struct Logged {
    pub number: u64,
    pub rows: Vec<u8>,
    /// To the tables that members keep copies of.
    pub edits: Vec<u8>,
}

pub(super) struct Standing {
    pub members: BTreeMap<Member, String>,
    pub next_batch: u64,
}

pub(super) struct Sql {
    pub connection: Connection,
    standing: Statement,
    since: Statement,
    spent: Statement,
    append: Statement,
    /// For the records, and for the archive.
    put: [Statement; 2],
    delete: [Statement; 2],
    tend: Statement,
}

fn unsigned(row: &Row, column: usize) -> Result<u64, JournalError> {
    Ok(row.try_get::<_, i64>(column)? as u64)
}

impl Sql {
    pub async fn prepare(connection: Connection) -> Result<Self, JournalError> {
        connection.migrate("journal", &SCHEMA).await?;
        let client = &connection.client;
        client.batch_execute(SESSION).await?;
        client.batch_execute(END_STALE_TURN).await?;
        let put = async |table| {
            let rows = "SELECT * FROM unnest($1::text[], $2::bytea[], $3::bytea[])";
            let conflict = "ON CONFLICT (name, key) DO UPDATE SET value = excluded.value";
            client.prepare(&format!("INSERT INTO {table} {rows} {conflict}")).await
        };
        let delete = async |table| {
            client.prepare(&format!("DELETE FROM {table} WHERE name = $1 AND key = ANY($2)")).await
        };
        let (standing, since, spent, append, tend) = try_join!(
            client.prepare(
                "SELECT id, url, (SELECT coalesce(max(number) + 1, 0) FROM tollmesh_log) FROM tollmesh_members"
            ),
            client.prepare("SELECT * FROM tollmesh_log WHERE number >= $1 ORDER BY number LIMIT $2"),
            client.prepare("SELECT key FROM tollmesh_archive WHERE name = $1 AND key = ANY($2)"),
            client.prepare(
                "WITH logged AS (INSERT INTO tollmesh_log VALUES ($1, $2, $3))
                SELECT pg_notify('tollmesh', ($1::bigint + 1)::text)"
            ),
            client.prepare(
                "WITH renewed AS (
                    UPDATE tollmesh_members SET expires = clock_timestamp() + interval '10s', next_batch = $2, url = $4
                    WHERE id = $1),
                lapsed AS (DELETE FROM tollmesh_members WHERE id <> $1 AND expires < clock_timestamp())
                DELETE FROM tollmesh_log WHERE number >= (SELECT min(number) FROM tollmesh_log) AND number < least(
                    $3, (SELECT min(next_batch) FROM tollmesh_members), (SELECT min(number) + 4096 FROM tollmesh_log))"
            ),
        )?;
        let put = try_join!(put("tollmesh_records"), put("tollmesh_archive"))?.into();
        let delete = try_join!(delete("tollmesh_records"), delete("tollmesh_archive"))?.into();
        Ok(Self { connection, standing, since, spent, append, put, delete, tend })
    }

    pub async fn run(&self, statements: &str) -> Result<(), JournalError> {
        Ok(self.client().batch_execute(statements).await?)
    }

    fn client(&self) -> &Client {
        &self.connection.client
    }

    /// Random, and made with the tables.
    pub async fn home(&self) -> Result<String, JournalError> {
        Ok(self.client().query_one("SELECT id::text FROM tollmesh_home", &[]).await?.try_get(0)?)
    }

    pub async fn record(&self, name: &str, key: &[u8]) -> Result<Option<Vec<u8>>, JournalError> {
        let select = "SELECT value FROM tollmesh_records WHERE name = $1 AND key = $2";
        let row = self.client().query_opt(select, &[&name, &key]).await?;
        Ok(row.map(|row| row.try_get(0)).transpose()?)
    }

    /// The log and the records. The caller's transaction keeps them still.
    pub async fn snapshot(&self) -> Result<MemoryDisk, JournalError> {
        let (disk, mut next) = (MemoryDisk::default(), 0);
        loop {
            let page = self.since(next).await?;
            let Some(last) = page.last() else { break };
            next = last.number + 1;
            let edits = page.into_iter().map(|batch| Edit::put(LOG, batch.number.to_be_bytes(), batch.rows));
            disk.write(&edits.collect::<Vec<_>>())?;
        }
        for row in self.client().query("SELECT * FROM tollmesh_records", &[]).await? {
            let (key, value): (&[u8], Vec<u8>) = (row.try_get(1)?, row.try_get(2)?);
            disk.write(&[Edit::put(row.try_get(0)?, key, value)])?;
        }
        Ok(disk)
    }

    pub async fn count_archived(&self) -> Result<u64, JournalError> {
        unsigned(&self.client().query_one("SELECT count(*) FROM tollmesh_archive", &[]).await?, 0)
    }

    pub async fn join(&self, url: &str, next_batch: u64) -> Result<Member, JournalError> {
        let insert = "INSERT INTO tollmesh_members (url, expires, next_batch)
            VALUES ($1, clock_timestamp() + interval '10s', $2) RETURNING id";
        unsigned(&self.client().query_one(insert, &[&url, &(next_batch as i64)]).await?, 0)
    }

    /// Under the lock, so that no member's turn outlasts its membership.
    pub async fn leave(&self, member: Member) -> Result<(), JournalError> {
        self.run(&format!("{BEGIN}; DELETE FROM tollmesh_members WHERE id = {member}; COMMIT")).await
    }

    /// Renews a lease, ends those that lapsed, and drops some batches that nobody needs.
    pub async fn tend(
        &self,
        me: Member,
        url: &str,
        next_batch: u64,
        needed_from: u64,
    ) -> Result<(), JournalError> {
        let [me, next_batch, needed_from] = [me, next_batch, needed_from].map(|number| number as i64);
        Ok(self.client().execute(&self.tend, &[&me, &next_batch, &needed_from, &url]).await.map(drop)?)
    }

    pub async fn standing(&self) -> Result<Standing, JournalError> {
        let rows = self.client().query(&self.standing, &[]).await?;
        let members = rows.iter().map(|row| Ok((unsigned(row, 0)?, row.try_get(1)?)));
        Ok(Standing {
            members: members.collect::<Result<_, JournalError>>()?,
            next_batch: rows.first().map_or(Ok(0), |row| unsigned(row, 2))?,
        })
    }

    pub async fn since(&self, number: u64) -> Result<Vec<Logged>, JournalError> {
        let rows = self.client().query(&self.since, &[&(number as i64), &(BATCHES_PER_PAGE as i64)]).await?;
        let logged = |row: &Row| {
            Ok(Logged { number: unsigned(row, 0)?, rows: row.try_get(1)?, edits: row.try_get(2)? })
        };
        rows.iter().map(logged).collect()
    }

    /// Those of `payments` whose runs are over.
    pub async fn spent(&self, payments: &[PaymentId]) -> Result<BTreeSet<PaymentId>, JournalError> {
        if payments.is_empty() {
            return Ok(BTreeSet::new());
        }
        let keys: Vec<&[u8]> = payments.iter().map(|payment| &payment.0.0[..]).collect();
        let rows = self.client().query(&self.spent, &[&table::SPENT, &keys]).await?;
        let id = |row: &Row| {
            let key = row.try_get::<_, &[u8]>(0)?.try_into().expect("it equals a digest");
            Ok(PaymentId(Digest(key)))
        };
        rows.iter().map(id).collect()
    }

    /// The batch's number is its key, so of two that built on the same books only one can commit.
    pub async fn append(&self, batch: &Logged) -> Result<(), JournalError> {
        let Logged { number, rows, edits } = batch;
        Ok(self.client().execute(&self.append, &[&(*number as i64), rows, edits]).await.map(drop)?)
    }

    /// No two of `edits` may be to one row.
    pub async fn write(&self, edits: &[Edit]) -> Result<(), JournalError> {
        let mut groups = Vec::new();
        for table in edits.chunk_by(|one, next| one.table == next.table) {
            let mut bytes = 0;
            groups.extend(table.split_inclusive(|edit| {
                bytes += edit.key.len() + edit.value.as_ref().map_or(0, Bytes::len);
                let is_full = bytes >= STATEMENT_BYTES;
                bytes *= usize::from(!is_full);
                is_full
            }));
        }
        try_join_all(groups.into_iter().map(|group| self.write_group(group))).await.map(drop)
    }

    async fn write_group(&self, edits: &[Edit]) -> Result<(), JournalError> {
        let Some(Edit { table: name, .. }) = edits.first() else { return Ok(()) };
        let (mut keys, mut values, mut gone) = (Vec::new(), Vec::new(), Vec::new());
        for Edit { key, value, .. } in edits {
            match value {
                Some(value) => (keys.push(&key[..]), values.push(&value[..])).0,
                None => gone.push(&key[..]),
            }
        }
        let (client, place) = (self.client(), usize::from(is_archived(name)));
        let put = async {
            if !keys.is_empty() {
                client.execute(&self.put[place], &[&vec![name; keys.len()], &keys, &values]).await?;
            }
            Ok(())
        };
        let delete = async {
            if !gone.is_empty() {
                client.execute(&self.delete[place], &[name, &gone]).await?;
            }
            Ok(())
        };
        try_join!(put, delete).map(drop)
    }
}

impl Cluster {
    /// Up to `limit` rows of an archived table, from `from` to `to`.
    pub(in crate::journal) async fn archived(
        &self,
        name: &str,
        (from, to): (&[u8], &[u8]),
        limit: usize,
    ) -> Result<Rows, JournalError> {
        let select = "SELECT key, value FROM tollmesh_archive
            WHERE name = $1 AND key >= $2 AND key <= $3 ORDER BY key LIMIT $4";
        let reading = async {
            let client = self.reads.get().await.map_err(|error| JournalError::Io(cause(&error)))?;
            let select = client.prepare_cached(select).await?;
            let rows = client.query(&select, &[&name, &from, &to, &(limit as i64)]).await?;
            rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get::<_, Vec<u8>>(1)?.into()))).collect()
        };
        within(READ_TIMEOUT, reading).await.map_err(|error| {
            tracing::debug!("{error}");
            JournalError::Away
        })
    }
}
