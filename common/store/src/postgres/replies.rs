//! Stores reply bodies, outside the transactions that move money.
//!
//! A body is stored first, and only then does its run's last step join the queue. Large bodies have a connection of
//! their own, so that they never delay small ones.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};
use tokio_postgres::Client;
use tollmesh_core::limits::Limits;
use tollmesh_core::run::StoredRun;
use tollmesh_core::shares::{LimitReached, share_of};

use super::composite::{query, time};
use super::connection::Connection;
use super::reads;
use super::shared::{Pending, Shared};
use crate::backend::{EVICTED_FIRST_BYTES, Load};
use crate::error::JournalError;

pub(super) const LARGE_BYTES: usize = 256 * 1024;
const STATEMENT_BYTES: usize = 2 << 20;
/// A statement is given this long, and a second more for each [`SLOWEST_BYTES_PER_SECOND`].
const TIMEOUT_MIN: Duration = Duration::from_secs(10);
const SLOWEST_BYTES_PER_SECOND: usize = 100_000;
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// The partition of a run's reply. Six partitions of five minutes hold the short-lived replies, and 26 of an hour the rest.
pub(super) fn bucket(run: &StoredRun) -> i32 {
    let expires_at = run.reply_expires_at();
    let lifetime =
        run.run.freshness().map(|freshness| expires_at.since(freshness.recorded_at)).unwrap_or_default();
    (if lifetime <= Duration::from_secs(20 * 60) {
        expires_at.seconds() / 300 % 6
    } else {
        6 + expires_at.seconds() / 3600 % 26
    }) as i32
}

pub(super) async fn insert(
    client: &Client,
    replies: &[(&StoredRun, &Bytes)],
) -> Result<(), tokio_postgres::Error> {
    let buckets: Vec<i32> = replies.iter().map(|(run, _)| bucket(run)).collect();
    let expiries: Vec<_> = replies.iter().map(|(run, _)| time(run.reply_expires_at())).collect();
    let (ids, bodies): (Vec<i64>, Vec<&[u8]>) =
        replies.iter().map(|(run, body)| (run.id.0 as i64, &body[..])).unzip();
    let insert = "INSERT INTO tollmesh_replies SELECT * FROM unnest($1, $2, $3, $4) ON CONFLICT DO NOTHING";
    query(client, insert, &[&buckets, &expiries, &ids, &bodies]).await.map(drop)
}

/// The limit that leaves no room for a new run's reply. Eviction makes room again within seconds.
pub(super) fn refusal(run: &StoredRun, load: &Load, limits: &Limits) -> Option<LimitReached> {
    let is_full = run.run.request().is_some() && load.reply_bytes >= limits.journal_replies_size;
    is_full.then_some(LimitReached { key: "limits.journal_replies_size", is_own_share: false })
}

/// Drops the large replies once all replies take more than one caller's share, and then, if that was not enough, the
/// partition that would expire first. Returns whether it did.
///
/// The limit is on the tables' size, and a table gives space back only from its end. So it would not help to drop
/// only some of them.
pub(super) async fn evict(shared: &Shared, load: &Load) -> Result<bool, JournalError> {
    let share = share_of(shared.limits.get().journal_replies_size);
    if load.reply_bytes <= share {
        return Ok(false);
    }
    let delete = format!("DELETE FROM tollmesh_replies WHERE octet_length(body) >= {EVICTED_FIRST_BYTES}");
    shared.query(&delete, &[]).await?;
    shared.query("VACUUM tollmesh_replies", &[]).await?;
    while reads::load(shared).await?.reply_bytes > share
        && shared.query("SELECT tollmesh_evict_replies()", &[]).await?[0].try_get(0)?
    {}
    Ok(true)
}

fn reply_of(pending: &Pending) -> Option<(&StoredRun, &Bytes)> {
    let change = pending.change.as_ref()?.run.as_ref()?;
    Some((&change.run, change.reply.as_ref()?))
}

pub(super) fn size_of(pending: &Pending) -> Option<usize> {
    reply_of(pending).map(|(_, body)| body.len())
}

/// The queue is bounded by the runs that are under way, since each has at most one reply.
pub(super) async fn keep_storing(shared: Arc<Shared>, mut queue: UnboundedReceiver<Pending>) {
    let mut connection: Option<Connection> = None;
    while let Some(first) = queue.recv().await {
        let (mut bytes, mut batch) = (size_of(&first).unwrap_or(0), vec![first]);
        while bytes < STATEMENT_BYTES
            && let Ok(next) = queue.try_recv()
        {
            bytes += size_of(&next).unwrap_or(0);
            batch.push(next);
        }
        let mut waiters: Vec<_> = batch.iter_mut().map(|pending| pending.waiter.take()).collect();
        let limit = TIMEOUT_MIN + Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64);
        {
            let replies: Vec<_> = batch.iter().filter_map(reply_of).collect();
            let mut storing = std::pin::pin!(async {
                loop {
                    let client = match &connection {
                        Some(connection) => &connection.client,
                        None => &connection.insert(shared.reconnect().await).client,
                    };
                    if let Ok(Ok(())) = timeout(limit, insert(client, &replies)).await {
                        return;
                    }
                    connection = None;
                    sleep(RETRY_INTERVAL).await;
                }
            });
            tokio::select! {
                biased;
                () = &mut storing => {}
                error = shared.until_down() => {
                    waiters.iter_mut().flatten().for_each(|waiter| waiter.warn(&error));
                    storing.await;
                }
            }
        }
        for (mut pending, waiter) in batch.into_iter().zip(waiters) {
            pending.change.iter_mut().flat_map(|change| &mut change.run).for_each(|run| run.reply = None);
            shared.enqueue(Pending { waiter, ..pending });
            shared.storing.fetch_sub(1, std::sync::atomic::Ordering::Relaxed);
        }
    }
}
