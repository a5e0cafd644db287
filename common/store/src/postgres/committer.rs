//! Sends one coordinator's changes to the database, a batch at a time.
//!
//! A batch has a number, and the database keeps the results of each member's last one. If an answer is lost, the same
//! batch is sent again until its outcome is known, so no change is applied twice and none is guessed at.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_postgres::types::Type;
use tollmesh_core::run::{Member, RunId};

use super::batch::{Batch, Builder, Dependencies, argument_types};
use super::cause::cause;
use super::connection::Connection;
use super::membership;
use super::shared::{Pending, Shared};
use crate::backend::{Outcome, Rejection, UrlWriteRow, Waiter};
use crate::error::JournalError;

/// Each change takes a lock or two, and the database has room for a few thousand.
const CHANGES_MAX: usize = 256;
/// How long a step that nobody waits for may stay unwritten.
const LAZY_INTERVAL: Duration = Duration::from_millis(100);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// Who waits for a batch. `None` in the place of a change's number stands for a flush.
type Waiters = Vec<(Waiter, Option<usize>)>;

pub(super) struct Committer {
    shared: Arc<Shared>,
    connection: Option<(Connection, Vec<Type>)>,
    batches: i64,
}

impl Committer {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, connection: None, batches: 0 }
    }

    pub async fn run(mut self) {
        loop {
            let me = self.shared.cluster.me();
            let (batch, mut waiters) = self.take_batch(me);
            let Some(batch) = batch else {
                if waiters.is_empty() {
                    let _ = timeout(LAZY_INTERVAL, self.shared.has_work.notified()).await;
                    // Tasks that are ready now get their changes into the same batch.
                    tokio::task::yield_now().await;
                }
                waiters.into_iter().for_each(|(waiter, _)| waiter.tell(Outcome::Applied(RunId::default())));
                continue;
            };
            let shared = self.shared.clone();
            let results = {
                let mut sending = std::pin::pin!(self.send_until_known(&batch, me));
                tokio::select! {
                    biased;
                    results = &mut sending => results,
                    error = shared.until_down() => {
                        waiters.iter_mut().for_each(|(waiter, _)| waiter.warn(&error));
                        sending.await
                    }
                }
            };
            match results {
                Some(results) => self.deliver(&batch, &results, waiters),
                None => {
                    waiters
                        .into_iter()
                        .for_each(|(waiter, _)| waiter.tell(Outcome::Failed(JournalError::Away)));
                    membership::rejoin(&shared, me).await;
                }
            }
        }
    }

    fn take_batch(&self, me: Member) -> (Option<Batch>, Waiters) {
        let (mut dependencies, mut taken) = (Dependencies::default(), Vec::new());
        let mut queue = self.shared.queue.lock();
        queue.hurry(|submitted| submitted.elapsed() >= LAZY_INTERVAL);
        while taken.len() < CHANGES_MAX
            && let Some(pending) = queue.ready.pop_front_if(|pending| {
                pending.change.as_ref().is_none_or(|change| dependencies.admit(change))
            })
        {
            taken.push(pending);
        }
        drop(queue);

        let (mut builder, mut waiters, mut count, now) =
            (Builder::new(me), Vec::new(), 0, self.shared.clock.now());
        for pending in taken {
            let acquirer = pending.change.as_ref().and_then(|change| change.run.as_ref()?.run.owner);
            // It was made under a membership that has ended, so its run may be somebody else's by now.
            if pending.owner().or(acquirer).is_some_and(|member| member != me) {
                pending.tell(Outcome::Failed(JournalError::Away));
                continue;
            }
            let Pending { change, waiter } = pending;
            waiters.extend(waiter.map(|waiter| (waiter, change.as_ref().map(|_| count))));
            if let Some(change) = change {
                builder.add(change, now);
                count += 1;
            }
        }
        ((count > 0).then(|| builder.finish()), waiters)
    }

    /// `None` if this process is no longer the member `me`, or can no longer go on as it.
    async fn send_until_known(&mut self, batch: &Batch, me: Member) -> Option<Vec<i64>> {
        self.batches += 1;
        loop {
            if self.connection.is_none() {
                let connection = self.shared.reconnect().await;
                let types = timeout(COMMIT_TIMEOUT, argument_types(&connection.client)).await;
                self.connection = types.ok().and_then(Result::ok).map(|types| (connection, types));
            }
            if let Some((connection, types)) = &self.connection {
                match timeout(COMMIT_TIMEOUT, batch.send(&connection.client, types, Some((me, self.batches))))
                    .await
                {
                    Ok(Ok(results)) => return results,
                    Ok(Err(error)) if would_fail_again(&error) => {
                        tracing::error!("the database refused a batch: {}", cause(&error));
                        return None;
                    }
                    // The database is out of room, or has become a standby.
                    Ok(Err(error)) if has_class(&error, &["25", "53", "58"]) => {
                        self.shared.go_down(&error.into());
                    }
                    Ok(Err(_)) | Err(_) => {}
                }
            }
            self.connection = None;
            sleep(RETRY_INTERVAL).await;
        }
    }

    fn deliver(&self, batch: &Batch, results: &[i64], waiters: Waiters) {
        let stale_through = RunId(results.last().copied().unwrap_or_default() as u64);
        self.shared.note_run(stale_through);
        for &(url, write) in &batch.urls {
            self.shared.url_writes.note(url, UrlWriteRow { write, stale_through });
        }
        for (waiter, change) in waiters {
            waiter.tell(match change.map_or(0, |change| results[change]) {
                -1 => Outcome::Rejected(Rejection::Conflict),
                -2 => Outcome::Rejected(Rejection::PaymentUsed),
                -3 => Outcome::Rejected(Rejection::KeyClosed),
                ..0 => Outcome::Rejected(Rejection::Overdrawn),
                id => Outcome::Applied(RunId(id as u64)),
            });
        }
    }
}

/// Whether the fault is in the batch itself: bad data, a broken constraint, or an exception of our own.
fn would_fail_again(error: &tokio_postgres::Error) -> bool {
    has_class(error, &["22", "23", "42", "P0"])
}

/// The class of an SQLSTATE is its first two characters.
fn has_class(error: &tokio_postgres::Error, classes: &[&str]) -> bool {
    error.code().is_some_and(|code| classes.iter().any(|class| code.code().starts_with(class)))
}
