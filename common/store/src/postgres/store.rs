//! The [`Store`] in PostgreSQL: its tasks, and its reads.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tollmesh_core::ledger::{Audit, Entry, Sums, Total};
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::reply::ReplyQuery;
use tollmesh_core::run::{RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::address::DatabaseUrl;
use super::batch::{Builder, argument_types};
use super::committer::Committer;
use super::composite::{Value, query, time};
use super::connection::{Database, within};
use super::membership::{self, Follower};
use super::reads::{self, ENTRIES, RUNS, TOTALS, UNFINISHED, entry_of, run_of, sums_of};
use super::replies;
use super::setup::Setup;
use super::shared::{Pending, Shared};
use crate::backend::{
    BalanceKey, Change, Clock, ClusterState, Commit, EntryQuery, EntryScope, Item, KeyQuery, Load, Outcome,
    Rates, Rejection, RunChange, RunFilter, RunQuery, RunWrite, Store, UrlWriteRow, UrlWrites, Waiter,
};
use crate::codec::decode;
use crate::error::JournalError;

const READ_CONNECTIONS: usize = 8;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct PostgresStore {
    shared: Arc<Shared>,
    /// For small bodies, and for large ones.
    replies: [mpsc::UnboundedSender<Pending>; 2],
    tasks: Mutex<JoinSet<()>>,
    counting: tokio::sync::Mutex<()>,
}

fn limit(limit: usize) -> i64 {
    limit.try_into().unwrap_or(i64::MAX)
}

/// The first value that is greater than all those which begin with `prefix`. It is absent if there is none.
fn end_of(prefix: &[u8]) -> Option<Vec<u8>> {
    let mut end = prefix.to_vec();
    while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
    *end.last_mut()? += 1;
    Some(end)
}

impl PostgresStore {
    /// Creates or migrates the tables as they need, and joins the cluster.
    pub async fn open(
        url: DatabaseUrl,
        kind: MoneyKind,
        rates: &Rates,
        limits: Reloadable<Limits>,
    ) -> Result<Self, JournalError> {
        Setup::begin(url.clone(), kind, rates).await?.commit().await?;
        let database = Database::new(url)?;
        let (me, now) = membership::join(&database.connect(|_| {}).await?.client, "").await?;
        let shared = Arc::new(Shared {
            pool: database.pool(READ_CONNECTIONS),
            database,
            cluster: ClusterState::new(me, true),
            clock: Clock::starting_at(now),
            url_writes: UrlWrites::default(),
            limits,
            load: Mutex::default(),
            newest_run: 0.into(),
            failure: watch::Sender::new(None),
            queue: Mutex::default(),
            has_work: Default::default(),
            storing: 0.into(),
            catching_up: Mutex::default(),
            wants_news: Default::default(),
        });
        let mut tasks = JoinSet::new();
        tasks.spawn(Committer::new(shared.clone()).run());
        tasks.spawn(Follower::new(shared.clone()).run());
        tasks.spawn(membership::keep_doing_chores(shared.clone()));
        let replies = [(); 2].map(|()| {
            let (sender, queue) = mpsc::unbounded_channel();
            tasks.spawn(replies::keep_storing(shared.clone(), queue));
            sender
        });
        let store = Self { shared, replies, tasks: Mutex::new(tasks), counting: Default::default() };
        store.catch_up().await?;
        store.load().await.map(|_| store)
    }

    fn send(&self, change: Change, waiter: Option<Waiter>) {
        let shared = &self.shared;
        if let Some((url, write)) = change.url_write {
            // This coordinator's own cache must not wait for the database.
            shared
                .url_writes
                .note(url, UrlWriteRow { write, stale_through: RunId(shared.newest_run.load(Relaxed)) });
        }
        let refusal = match &change.run {
            Some(RunChange { run, write: RunWrite::Insert(_), .. }) => {
                let (load, limits) = (shared.load.lock(), shared.limits.get());
                load.refusal(run, &limits).or_else(|| replies::refusal(run, &load, &limits))
            }
            _ => None,
        };
        let mut pending = Pending { change: Some(change), waiter };
        match (refusal, replies::size_of(&pending)) {
            (Some(why), _) => pending.tell(Outcome::Rejected(Rejection::Full(why))),
            (None, None) => shared.enqueue(pending),
            (None, Some(size)) => {
                shared.failure().inspect(|error| pending.warn(error));
                shared.storing.fetch_add(1, Relaxed);
                drop(self.replies[usize::from(size > replies::LARGE_BYTES)].send(pending));
            }
        }
    }

    async fn runs(&self, rest: &str, parameters: &[&dyn Value]) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        self.shared.query(&format!("{RUNS} WHERE {rest}"), parameters).await?.iter().map(run_of).collect()
    }
}

#[async_trait]
impl Store for PostgresStore {
    fn submit(&self, change: Change) -> Commit {
        let (waiter, commit) = Commit::pending();
        self.send(change, Some(waiter));
        commit
    }

    fn submit_unawaited(&self, change: Change) {
        self.send(change, None);
    }

    fn flush(&self) -> Commit {
        let (waiter, commit) = Commit::pending();
        let pending = Pending { change: None, waiter: Some(waiter) };
        // Steps whose replies are still being stored came first, so the flush follows them through that queue.
        if self.failure().is_none() && self.shared.storing.load(Relaxed) > 0 {
            self.shared.storing.fetch_add(1, Relaxed);
            drop(self.replies[0].send(pending));
        } else {
            self.shared.enqueue(pending);
        }
        commit
    }

    async fn catch_up(&self) -> Result<(), JournalError> {
        let (waiter, caught_up) = oneshot::channel();
        self.shared.catching_up.lock().push(waiter);
        self.shared.wants_news.notify_one();
        tokio::select! {
            biased;
            error = self.shared.until_down() => Err(error),
            caught_up = caught_up => caught_up.map_err(|_| JournalError::Away),
        }
    }

    fn now(&self) -> Timestamp {
        self.shared.clock.now()
    }

    fn failure(&self) -> Option<JournalError> {
        self.shared.failure()
    }

    fn cluster(&self) -> &ClusterState {
        &self.shared.cluster
    }

    fn url_writes(&self) -> &UrlWrites {
        &self.shared.url_writes
    }

    async fn next_id(&self) -> Result<RunId, JournalError> {
        Ok(RunId(
            self.shared.query("SELECT nextval('tollmesh_run_ids')", &[]).await?[0].try_get::<_, i64>(0)?
                as u64,
        ))
    }

    async fn find_runs(&self, query: &RunQuery) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        let select = format!(
            "{RUNS} WHERE request_key = ANY ($1) AND keyed_until > $2 UNION {RUNS} WHERE payment = $3
            UNION ALL SELECT stale_through, NULL, NULL, detail FROM tollmesh_url_writes WHERE url = $4"
        );
        let keys: Vec<&[u8]> = query.keys.iter().map(|key| &key.0.0[..]).collect();
        let (payment, url) = (
            query.payment.as_ref().map(|payment| &payment.0.0[..]),
            query.url.as_ref().map(|url| &url.0[..]),
        );
        let mut runs = Vec::new();
        for row in self.shared.query(&select, &[&keys, &time(query.arrived), &payment, &url]).await? {
            match row.try_get::<_, Option<i32>>(1)? {
                Some(_) => runs.push(run_of(&row)?),
                None => reads::note_url_write(
                    &self.shared,
                    url.unwrap_or_default(),
                    row.try_get(0)?,
                    row.try_get(3)?,
                )?,
            }
        }
        runs.iter().for_each(|run| self.shared.note_run(run.id));
        Ok(runs)
    }

    async fn run(&self, id: RunId) -> Result<Option<Arc<StoredRun>>, JournalError> {
        Ok(self
            .runs(
                "id = $1 AND (is_unfinished OR owner IS NOT NULL OR payment IS NOT NULL)",
                &[&(id.0 as i64)],
            )
            .await?
            .pop())
    }

    async fn unfinished_runs(
        &self,
        filter: RunFilter,
        most: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        let select = async |rest: &str, value: &dyn Value| {
            self.runs(&format!("{UNFINISHED} AND {rest} LIMIT $2"), &[value, &limit(most)]).await
        };
        let mut runs = match filter {
            RunFilter::Due(now) => select("owner IS NULL AND due_at <= $1", &time(now)).await?,
            RunFilter::Pending => {
                select("state = ANY ($1)", &vec!["settling".to_owned(), "overdue".to_owned()]).await?
            }
            RunFilter::Purchases(product) => {
                select("secret IS NOT NULL AND route = $1", &product.route()).await?
            }
            RunFilter::Secret(digest) => select("secret = $1", &&digest.0[..]).await?,
        };
        runs.sort_by_key(|run| run.id);
        Ok(runs)
    }

    async fn paid_runs(
        &self,
        ids: Range<RunId>,
        is_newest_first: bool,
        most: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError> {
        let rest = format!(
            "payment IS NOT NULL AND id >= $1 AND id < $2 ORDER BY id {} LIMIT $3",
            if is_newest_first { "DESC" } else { "" }
        );
        self.runs(&rest, &[&(ids.start.0 as i64), &(ids.end.0 as i64), &limit(most)]).await
    }

    async fn runs_to_extend(&self, query: &ReplyQuery) -> Result<Vec<RunId>, JournalError> {
        let rest = "family = $1 AND keyed_until > $2 AND NOT EXISTS (
            SELECT FROM tollmesh_records r WHERE r.name = 'journal.extended' AND r.key = int8send(id))";
        let runs = self.runs(rest, &[&&query.key.family()[..], &time(query.arrived)]).await?;
        Ok(runs.iter().filter(|run| run.is_extended_by(query)).map(|run| run.id).collect())
    }

    async fn reply(&self, run: &StoredRun) -> Result<Option<Bytes>, JournalError> {
        let select = format!(
            "SELECT body FROM tollmesh_replies_{} WHERE bucket = $1 AND expires_at = $2 AND run = $3",
            replies::bucket(run)
        );
        let rows = self
            .shared
            .query(&select, &[&replies::bucket(run), &time(run.reply_expires_at()), &(run.id.0 as i64)])
            .await?;
        Ok(rows.first().map(|row| row.try_get::<_, Vec<u8>>(0)).transpose()?.map(Into::into))
    }

    async fn load(&self) -> Result<Load, JournalError> {
        // Anyone may ask for a status page, so the database is asked for one at a time. The last counts will do for the
        // others, and while it is away.
        let Ok(_turn) = self.counting.try_lock() else { return Ok(self.shared.load.lock().clone()) };
        Ok(reads::load(&self.shared).await.unwrap_or_else(|_| self.shared.load.lock().clone()))
    }

    async fn keys(&self, query: KeyQuery<'_>) -> Result<Vec<BalanceKey>, JournalError> {
        let select = async |rest: &str, value: &dyn Value| {
            self.shared
                .query(&format!("SELECT detail FROM tollmesh_keys WHERE {rest} ORDER BY id"), &[value])
                .await
        };
        let rows = match query {
            KeyQuery::Id(id) => select("id = $1", &(id.0 as i64)).await?,
            KeyQuery::Digest(digest) => select("digest = $1", &&digest.0[..]).await?,
            KeyQuery::Buyer(address) => select("NOT is_closed AND buyer = $1", &address).await?,
            KeyQuery::Open => select("is_closed = $1", &false).await?,
        };
        rows.iter().map(|row| decode("a balance's key", row.try_get(0)?)).collect()
    }

    async fn total(&self, asset: &Asset, total: &Total) -> Result<i128, JournalError> {
        let select = format!("{TOTALS} AND name = $1 AND network = $2 AND asset = $3");
        Ok(sums_of(&self.shared.query(&select, &[&total.to_string(), &asset.network, &asset.token]).await?)?
            .get(asset, total))
    }

    async fn totals(&self, prefix: &str) -> Result<Sums, JournalError> {
        // Names are ASCII, so the last character of all comes after any that can follow the prefix.
        sums_of(
            &self
                .shared
                .query(&format!("{TOTALS} AND name >= $1 AND name < $1 || chr(127)"), &[&prefix])
                .await?,
        )
    }

    async fn entries(
        &self,
        EntryQuery { scope, range, is_newest_first, limit: most }: EntryQuery,
    ) -> Result<Vec<Entry>, JournalError> {
        let (condition, id, payer) = match scope {
            EntryScope::All => ("$6 IS NULL", None, String::new()),
            EntryScope::Balance(id) => ("balance = $6", Some(id.0 as i64), String::new()),
            EntryScope::Run(id) => ("run = $6", Some(id.0 as i64), String::new()),
            EntryScope::Payer(address) => ("payer = $7", None, address),
        };
        let order = if is_newest_first { "time DESC, id DESC" } else { "time, id" };
        let select = format!(
            "{ENTRIES} WHERE {condition} AND (time, id) >= ($1, $2) AND (time, id) < ($3, $4) ORDER BY {order} LIMIT $5"
        );
        let Range { start, end } = range;
        self.flush().await?;
        let rows = self
            .shared
            .query(
                &select,
                &[
                    &time(start.time),
                    &(start.id as i64),
                    &time(end.time),
                    &(end.id as i64),
                    &limit(most),
                    &id,
                    &payer,
                ],
            )
            .await?;
        rows.iter().map(entry_of).collect()
    }

    async fn fold(&self, entries: Vec<Entry>, summaries: Vec<Entry>) -> Result<(), JournalError> {
        let mut builder = Builder::new(self.shared.cluster.me());
        for (asset, total, delta) in Sums::of_folding(&entries, &summaries).iter() {
            builder.add_item(Item::Total(asset.clone(), total.to_string(), delta))?;
        }
        summaries.into_iter().try_for_each(|summary| builder.add_item(Item::Entry(Box::new(summary))))?;
        let (times, ids): (Vec<_>, Vec<_>) =
            entries.iter().map(|entry| (time(entry.position.time), entry.position.id as i64)).unzip();

        let connection = self.shared.database.connect(|_| {}).await?;
        let (client, types) = (&connection.client, argument_types(&connection.client).await?);
        client.batch_execute("BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'").await?;
        let delete = "WITH gone AS (DELETE FROM tollmesh_entries e USING unnest($1, $2) f (time, id) WHERE e.time = f.time AND e.id = f.id
            AND e.run IS NOT NULL RETURNING 1) SELECT count(*) FROM gone";
        // Another coordinator has folded some of them meanwhile.
        if query(client, delete, &[&times, &ids]).await?[0].try_get::<_, i64>(0)? != ids.len() as i64 {
            return Err(JournalError::Io("an entry that was to be folded is gone".into()));
        }
        builder.finish().send(client, &types, None).await?;
        Ok(client.batch_execute("COMMIT").await?)
    }

    async fn audit(&self) -> Result<Audit, JournalError> {
        self.flush().await?;
        let connection = self.shared.database.connect(|_| {}).await?;
        connection.client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let audit = reads::audit(&connection.client).await?;
        Ok(connection.client.batch_execute("COMMIT").await.map(|()| audit)?)
    }

    async fn record(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        let rows = self
            .shared
            .query("SELECT value FROM tollmesh_records WHERE name = $1 AND key = $2", &[&table, &key])
            .await?;
        Ok(rows.first().map(|row| row.try_get::<_, Vec<u8>>(0)).transpose()?.map(Into::into))
    }

    async fn records(&self, table: &str, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Bytes)>, JournalError> {
        let select = "SELECT key, value FROM tollmesh_records WHERE name = $1 AND key >= $2 AND ($3 IS NULL OR key < $3) ORDER BY key";
        let rows = self.shared.query(select, &[&table, &prefix, &end_of(prefix)]).await?;
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get::<_, Vec<u8>>(1)?.into()))).collect()
    }

    async fn back_up(&self, _: &Path) -> Result<(), JournalError> {
        Err(JournalError::Refused("this journal is in a database; back that up with pg_dump".into()))
    }

    /// Restoring a dump writes the row of `tollmesh_home` anew: in another cluster, or by a later transaction.
    /// A restart, a vacuum or a failover to a physical standby changes neither number.
    async fn fingerprint(&self) -> Result<String, JournalError> {
        let select = "SELECT system_identifier::text || '/' || home.xmin::text FROM pg_control_system(), tollmesh_home AS home";
        Ok(self.shared.query(select, &[]).await?[0].try_get(0)?)
    }

    async fn close(&self) -> Result<(), JournalError> {
        let writing = async {
            while self.shared.storing.load(Relaxed) > 0 && self.failure().is_none() {
                tokio::time::sleep(CLOSE_POLL_INTERVAL).await;
            }
            self.flush().await
        };
        let written = within(CLOSE_TIMEOUT, writing).await;
        self.shared.failure.send_replace(Some(JournalError::Closed));
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        written?;
        within(CLOSE_TIMEOUT, async {
            membership::leave(&self.shared.database.connect(|_| {}).await?.client, self.shared.cluster.me())
                .await
        })
        .await
    }
}
