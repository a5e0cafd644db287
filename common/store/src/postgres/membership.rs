//! A coordinator's lease, the news that it polls for, and the chores that members share.
//!
//! Losing a connection costs a member nothing. It loses its runs only if its lease has lapsed and another member, for
//! whom the database has been there for a whole lease, has ended it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::Client;
use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::run::Member;
use tollmesh_core::time::Timestamp;

use super::batch::REPLACED;
use super::composite::{query, time, timestamp};
use super::connection::within;
use super::shared::Shared;
use super::{reads, replies};
use crate::backend::News;
use crate::error::JournalError;

pub(super) const LEASE: Duration = Duration::from_secs(10);
const RENEW_INTERVAL: Duration = Duration::from_secs(1);
/// A write on one coordinator ends the cached reads on the others within about this long.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A database that takes longer than this over a poll counts as away.
const POLL_TIMEOUT: Duration = Duration::from_secs(4);
const CHORE_INTERVAL: Duration = Duration::from_secs(1);
/// Looking for large replies reads the whole table, so it is done no more often than this.
const EVICTION_INTERVAL: Duration = Duration::from_secs(5);
/// See `Edit::expiring`.
const KEPT_AFTER_START: Duration = Duration::from_secs(600);
/// The clock is set by quick answers, and by any answer once the last quick one is this old.
const CLOCK_SAMPLE_LIFETIME: Duration = Duration::from_secs(30);

/// `$1` is the snapshot of the last poll, so this finds what has committed since, in whatever order it began.
const POLL: &str = "
    SELECT 0 AS kind, 0::bigint AS number, pg_current_snapshot()::text AS name, NULL::bytea AS key, NULL::bytea AS value, clock_timestamp()
    UNION ALL SELECT 1, id, url, NULL, NULL, NULL FROM tollmesh_members
    UNION ALL SELECT 2, stale_through, '', url, detail, NULL FROM tollmesh_url_writes
        WHERE (xid >= pg_snapshot_xmax($1::pg_snapshot) OR xid = ANY (ARRAY(SELECT pg_snapshot_xip($1::pg_snapshot)))) AND member <> $2
    UNION ALL SELECT 3, id, name, key, value, NULL FROM tollmesh_notices
        WHERE (xid >= pg_snapshot_xmax($1::pg_snapshot) OR xid = ANY (ARRAY(SELECT pg_snapshot_xip($1::pg_snapshot)))) AND member <> $2
    ORDER BY kind, number";

/// Returns the new member, and the database's time.
pub(super) async fn join(client: &Client, url: &str) -> Result<(Member, Timestamp), JournalError> {
    let insert = "INSERT INTO tollmesh_members (url, expires) VALUES ($1, clock_timestamp() + $2 * interval '1s') RETURNING id, clock_timestamp()";
    let rows = query(client, insert, &[&url, &(LEASE.as_secs() as i32)]).await?;
    Ok((rows[0].try_get::<_, i64>(0)? as Member, timestamp(rows[0].try_get(1)?)))
}

/// Ends a membership, so that its runs are taken over at once.
pub(super) async fn leave(client: &Client, member: Member) -> Result<(), JournalError> {
    Ok(client
        .batch_execute(&format!(
            "DELETE FROM tollmesh_members WHERE id = {member}; SELECT tollmesh_free_runs()"
        ))
        .await?)
}

/// Joins under a new number, unless another task has done so already. Everything that `old` owned is void.
pub(super) async fn rejoin(shared: &Shared, old: Member) {
    while shared.cluster.me() == old {
        let (connection, url) = (shared.reconnect().await, shared.cluster.own_url.lock().clone());
        let joining = async {
            leave(&connection.client, old).await?;
            let (new, _) = join(&connection.client, &url).await?;
            if shared.cluster.me.send_if_modified(|me| *me == old && std::mem::replace(me, new) == old) {
                tracing::warn!(
                    "this coordinator lost its lease, and the runs that it was working on; it has joined again"
                );
                return Ok(());
            }
            leave(&connection.client, new).await
        };
        if within(POLL_TIMEOUT, joining).await.is_err() {
            sleep(POLL_INTERVAL).await;
        }
    }
}

pub(super) struct Follower {
    shared: Arc<Shared>,
    /// `None` before the first poll.
    snapshot: Option<String>,
    /// When the lease was last renewed, and with which URL.
    renewed: (Instant, String),
    /// When the clock was last set, and how long that answer took.
    clock_sample: (Instant, Duration),
}

impl Follower {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            snapshot: None,
            renewed: (Instant::now(), String::new()),
            clock_sample: (Instant::now(), Duration::MAX),
        }
    }

    pub async fn run(mut self) {
        let mut is_first = true;
        loop {
            let (connection, connected_at) = (self.shared.reconnect().await, Instant::now());
            let mut has_missed_news = !std::mem::take(&mut is_first);
            let error = loop {
                let waiting = std::mem::take(&mut *self.shared.catching_up.lock());
                if let Err(error) = within(POLL_TIMEOUT, self.follow(&connection.client, connected_at)).await
                {
                    self.shared.catching_up.lock().extend(waiting);
                    break error;
                }
                self.shared.come_up();
                // After a failover, transactions may have numbers that the last snapshot counts as seen.
                if std::mem::take(&mut has_missed_news) {
                    self.shared.cluster.tell(News::Everything);
                }
                waiting.into_iter().for_each(|waiter| _ = waiter.send(()));
                let _ = timeout(POLL_INTERVAL, self.shared.wants_news.notified()).await;
            };
            // A connection that was merely cut is replaced before anybody is refused.
            if has_missed_news || !connection.client.is_closed() {
                self.shared.go_down(&error);
                sleep(POLL_INTERVAL).await;
            }
        }
    }

    async fn follow(&mut self, client: &Client, connected_at: Instant) -> Result<(), JournalError> {
        let (me, url) = (self.shared.cluster.me(), self.shared.cluster.own_url.lock().clone());
        if self.renewed.0.elapsed() >= RENEW_INTERVAL
            || self.renewed.0 < connected_at
            || self.renewed.1 != url
        {
            let renew = "UPDATE tollmesh_members SET expires = clock_timestamp() + $3 * interval '1s', url = $2 WHERE id = $1 RETURNING id";
            if query(client, renew, &[&(me as i64), &url, &(LEASE.as_secs() as i32)]).await?.is_empty() {
                rejoin(&self.shared, me).await;
            }
            self.renewed = (Instant::now(), url);
            // After an outage every lease has lapsed, so the other members are given a whole one to renew theirs.
            if connected_at.elapsed() >= LEASE {
                client.batch_execute("SELECT tollmesh_take_over()").await?;
            }
        }
        self.poll(client).await
    }

    async fn poll(&mut self, client: &Client) -> Result<(), JournalError> {
        let (shared, asked_at, mut members) = (self.shared.clone(), Instant::now(), BTreeMap::new());
        for row in query(client, POLL, &[&self.snapshot, &(shared.cluster.me() as i64)]).await? {
            let (name, key, value): (&str, Option<&[u8]>, Option<&[u8]>) =
                (row.try_get(2)?, row.try_get(3)?, row.try_get(4)?);
            let (number, key) = (row.try_get::<_, i64>(1)?, key.unwrap_or_default());
            match row.try_get(0)? {
                0 => {
                    self.snapshot = Some(name.to_owned());
                    self.set_clock(row.try_get(5)?, asked_at.elapsed());
                }
                1 => _ = members.insert(number as Member, name.to_owned()),
                2 => reads::note_url_write(&shared, key, number, value.unwrap_or_default())?,
                _ if name == REPLACED => key
                    .try_into()
                    .into_iter()
                    .for_each(|key| shared.cluster.tell(News::Reply(&RequestKey(Digest(key))))),
                _ => shared.cluster.tell(News::Record { table: name, key, value }),
            }
        }
        if *shared.cluster.members.read() != members {
            *shared.cluster.members.write() = members;
            shared.cluster.tell(News::Members);
        }
        Ok(())
    }

    fn set_clock(&mut self, told: SystemTime, round_trip: Duration) {
        let (sampled_at, quickest) = self.clock_sample;
        let is_better = round_trip <= quickest || sampled_at.elapsed() > CLOCK_SAMPLE_LIFETIME;
        let (estimate, ours) = (timestamp(told) + round_trip / 2, self.shared.clock.now());
        // The second case is a database whose clock was stepped, or a machine that was suspended.
        if is_better || estimate.since(ours).max(ours.since(estimate)) > round_trip + quickest + POLL_INTERVAL
        {
            self.shared.clock.set(estimate);
            self.clock_sample = (Instant::now(), round_trip);
        }
    }
}

/// Keeps the counts behind the limits up to date. The primary member also drops what has expired.
pub(super) async fn keep_doing_chores(shared: Arc<Shared>) {
    let (started_at, mut evicted_at) = (Instant::now(), None::<Instant>);
    loop {
        sleep(CHORE_INTERVAL).await;
        let now = shared.clock.now();
        shared.url_writes.forget_some(now);
        let chores = async {
            let load = reads::load(&shared).await?;
            if shared.cluster.members.read().keys().next() == Some(&shared.cluster.me()) {
                let records_before = (started_at.elapsed() > KEPT_AFTER_START).then(|| time(now));
                shared.query("SELECT tollmesh_expire_replies()", &[]).await?;
                while shared.query("SELECT tollmesh_expire($1)", &[&records_before]).await?[0].try_get(0)? {}
                let is_due = evicted_at.is_none_or(|at| at.elapsed() >= EVICTION_INTERVAL);
                if is_due && replies::evict(&shared, &load).await? {
                    evicted_at = Some(Instant::now());
                }
            }
            Ok::<_, JournalError>(())
        };
        if let Err(error) = chores.await {
            tracing::debug!("a chore in the database failed: {error}");
        }
    }
}
