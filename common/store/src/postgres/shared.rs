//! What the tasks of one coordinator's store share, and how a change joins the queue.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use deadpool_postgres::Pool;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::Instant;
use tokio_postgres::Row;
use tollmesh_core::digest::FastMap;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::{Member, RunId};

use super::cause::cause;
use super::composite::{Value, query};
use super::connection::{Connection, Database};
use crate::backend::{Change, Clock, ClusterState, Load, Outcome, UrlWrites, Waiter};
use crate::error::JournalError;

const READ_TIMEOUT: Duration = Duration::from_secs(30);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Pending {
    /// `None` for a flush, which only waits for the changes before it.
    pub change: Option<Change>,
    pub waiter: Option<Waiter>,
}

impl Pending {
    pub fn tell(self, outcome: Outcome) {
        self.waiter.into_iter().for_each(|waiter| waiter.tell(outcome.clone()));
    }

    pub fn warn(&mut self, error: &JournalError) {
        self.waiter.iter_mut().for_each(|waiter| waiter.warn(error));
    }

    fn outlasts_outage(&self) -> bool {
        self.change.as_ref().is_some_and(|change| change.outlasts_outage || change.owner().is_some())
    }

    pub fn owner(&self) -> Option<Member> {
        self.change.as_ref()?.owner()
    }
}

#[derive(Default)]
pub(super) struct Queue {
    pub ready: VecDeque<Pending>,
    /// Steps that move no money and that nobody waits for. The run's next step usually makes them needless.
    pub lazy: FastMap<RunId, (Instant, Change)>,
}

pub(super) struct Shared {
    pub database: Database,
    pub pool: Pool,
    pub cluster: ClusterState,
    pub clock: Clock,
    pub url_writes: UrlWrites,
    pub limits: Reloadable<Limits>,
    /// As of the last second.
    pub load: Mutex<Load>,
    /// The highest id that this process has seen. No reply in its cache has a higher one.
    pub newest_run: AtomicU64,
    pub failure: watch::Sender<Option<JournalError>>,
    pub queue: Mutex<Queue>,
    pub has_work: Notify,
    /// How many steps wait for their replies to be stored.
    pub storing: AtomicU64,
    /// Those who wait for the next poll for news.
    pub catching_up: Mutex<Vec<oneshot::Sender<()>>>,
    pub wants_news: Notify,
}

impl Shared {
    pub fn failure(&self) -> Option<JournalError> {
        self.failure.borrow().clone()
    }

    pub fn note_run(&self, id: RunId) {
        self.newest_run.fetch_max(id.0, Relaxed);
    }

    /// While the database is away, only owners' steps and the release of locks wait for it.
    pub fn enqueue(&self, mut pending: Pending) {
        let mut queue = self.queue.lock();
        match (self.failure(), pending.outlasts_outage()) {
            (Some(error), false) | (Some(error @ JournalError::Closed), _) => {
                return pending.tell(Outcome::Failed(error));
            }
            (Some(error), true) => pending.warn(&error),
            (None, _) => {}
        }
        match &pending.change {
            None => queue.hurry(|_| true),
            Some(Change { run: Some(run), entries, edits, .. }) if pending.owner().is_some() => {
                queue.lazy.remove(&run.run.id);
                if pending.waiter.is_none()
                    && run.run.owner.is_some()
                    && entries.is_empty()
                    && edits.is_empty()
                {
                    let id = run.run.id;
                    return queue.lazy.extend(pending.change.map(|change| (id, (Instant::now(), change))));
                }
            }
            Some(_) => {}
        }
        queue.ready.push_back(pending);
        self.has_work.notify_one();
    }

    /// Refuses what has not been sent yet, so that its callers get a quick answer and are not charged.
    pub fn go_down(&self, why: &JournalError) {
        let mut queue = self.queue.lock();
        if self.failure.send_if_modified(|failure| {
            failure.is_none() && failure.insert(JournalError::Away) == &JournalError::Away
        }) {
            tracing::error!("{why}; nothing is charged until {} answers again", self.database.url);
        }
        for mut pending in std::mem::take(&mut queue.ready) {
            if pending.outlasts_outage() {
                pending.warn(&JournalError::Away);
                queue.ready.push_back(pending);
            } else {
                pending.tell(Outcome::Failed(JournalError::Away));
            }
        }
        self.catching_up.lock().clear();
    }

    pub fn come_up(&self) {
        if self
            .failure
            .send_if_modified(|failure| failure.take_if(|failure| *failure == JournalError::Away).is_some())
        {
            tracing::info!("{} answers again", self.database.url);
        }
    }

    /// Ends when the database is known to be away.
    pub async fn until_down(&self) -> JournalError {
        let mut failure = self.failure.subscribe();
        failure
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|failure| failure.clone())
            .unwrap_or(JournalError::Closed)
    }

    /// Tries until it has a connection.
    pub async fn reconnect(&self) -> Connection {
        loop {
            match self.database.connect(|_| {}).await {
                Ok(connection) => return connection,
                Err(error) => self.go_down(&error),
            }
            tokio::time::sleep(RECONNECT_INTERVAL).await;
        }
    }

    /// One statement on a connection of the pool. It must be safe to run twice.
    pub async fn query(&self, statement: &str, parameters: &[&dyn Value]) -> Result<Vec<Row>, JournalError> {
        /// A connection whose statement was given up may be stuck, and does not go back to the pool.
        struct InUse(Option<deadpool_postgres::Object>);

        impl Drop for InUse {
            fn drop(&mut self) {
                drop(self.0.take().map(deadpool_postgres::Object::take));
            }
        }

        let attempt = async || {
            let mut in_use =
                InUse(Some(self.pool.get().await.map_err(|error| JournalError::Io(cause(&error)))?));
            let rows = query(in_use.0.as_ref().expect("it was just taken"), statement, parameters).await?;
            in_use.0 = None;
            Ok::<_, JournalError>(rows)
        };
        // The pool's idle connections may all have been cut together.
        let twice = async {
            let Ok(rows) = attempt().await else {
                self.pool.retain(|_, _| false);
                return attempt().await;
            };
            Ok(rows)
        };
        tokio::select! {
            biased;
            error = self.until_down() => Err(error),
            rows = tokio::time::timeout(READ_TIMEOUT, twice) => rows.unwrap_or(Err(JournalError::Away)),
        }
    }
}

impl Queue {
    /// Moves to the queue those lazy steps for whose time of submission `is_due` holds.
    pub fn hurry(&mut self, is_due: impl Fn(Instant) -> bool) {
        let due = self.lazy.extract_if(|_, (submitted, _)| is_due(*submitted));
        self.ready.extend(due.map(|(_, (_, change))| Pending { change: Some(change), waiter: None }));
    }
}
