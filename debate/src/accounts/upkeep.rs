//! Work that is due later, in a queue that survives a crash. A job leaves the queue in the transaction
//! that records its outcome, so it runs at least once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tollmesh_core::time::Timestamp;

use super::{Accounts, random_hex};
use crate::store::{Read, Span, StoreError, Transaction, ordinal};

const JOBS: &str = "job/";
const AT_ONCE: usize = 256;
/// So that one account's slow endpoints delay nobody else's.
const AT_ONCE_PER_ACCOUNT: usize = 8;
const PAGE: usize = 256;
/// Of due jobs, in the search for one that may start.
const PAGES_MAX: usize = 40;
const TICK: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Deliver {
        account: String,
        webhook: String,
        number: u64,
    },
    Refill {
        account: String,
        checkout: String,
        attempts: u32,
    },
    /// Deletes rows.
    Forget(Vec<String>),
    /// Deletes a checkout.
    ForgetUnpaid(String),
}

impl Job {
    pub fn schedule(&self, change: &mut Transaction, at: Timestamp) {
        change.put(format!("{JOBS}{}/{}", ordinal(at.millis()), random_hex::<8>()), self);
    }

    /// The jobs that share a limit.
    fn lane(&self) -> String {
        match self {
            Self::Deliver { account, .. } => format!("webhooks of {account}"),
            Self::Refill { account, .. } => format!("refills of {account}"),
            Self::Forget(_) | Self::ForgetUnpaid(_) => String::new(),
        }
    }
}

#[derive(Default)]
pub(super) struct Worker {
    tasks: JoinSet<()>,
    /// Each task's job, and its lane.
    running: HashMap<tokio::task::Id, (String, String)>,
}

impl Worker {
    pub async fn start_due(&mut self, accounts: &Arc<Accounts>) -> Result<(), StoreError> {
        let mut due = Span::between(JOBS, format!("{JOBS}{}", ordinal(accounts.now().millis() + 1)));
        for _ in 0..PAGES_MAX {
            let page = accounts.store.range::<Job>(&due, PAGE).await?;
            let Some((last, _)) = page.last() else { break };
            due = due.past(last);
            for (row, job) in page {
                if self.running.len() >= AT_ONCE {
                    return Ok(());
                }
                let lane = job.lane();
                let beside: Vec<_> = self.running.values().filter(|(_, its)| *its == lane).collect();
                if beside.len() < AT_ONCE_PER_ACCOUNT && beside.iter().all(|(its, _)| *its != row) {
                    let task = self.tasks.spawn(accounts.clone().run_job(row.clone(), job));
                    self.running.insert(task.id(), (row, lane));
                }
            }
        }
        Ok(())
    }

    /// Waits for a job to end. `None` if none is running.
    pub async fn one_ends(&mut self) -> Option<()> {
        let mut ended = Some(self.tasks.join_next_with_id().await?);
        while let Some(result) = ended {
            self.running.remove(&result.map_or_else(|error| error.id(), |(id, ())| id));
            ended = self.tasks.try_join_next_with_id();
        }
        Some(())
    }
}

impl Accounts {
    pub(crate) fn start_upkeep(self: &Arc<Self>) {
        let accounts = self.clone();
        let upkeep = async move {
            let mut worker = Worker::default();
            loop {
                if let Err(error) = worker.start_due(&accounts).await {
                    tracing::error!("{error}");
                }
                tokio::select! {
                    Some(()) = worker.one_ends() => {}
                    () = accounts.job_added.notified() => {}
                    () = tokio::time::sleep(TICK) => {}
                }
            }
        };
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(upkeep));
    }

    async fn run_job(self: Arc<Self>, row: String, job: Job) {
        if let Err(error) = self.try_job(row, job).await {
            tracing::error!("a job will be tried again: {error}");
            // It keeps its place meanwhile, or a broken store would have a webhook sent without pause.
            tokio::time::sleep(Duration::from_secs(30)).await;
        }
    }

    async fn try_job(&self, row: String, job: Job) -> Result<(), StoreError> {
        let mut change = match job {
            Job::Deliver { account, webhook, number } => self.try_delivery(account, webhook, number).await?,
            Job::Refill { account, checkout, attempts } => {
                self.try_refill(&account, &checkout, attempts).await?
            }
            Job::Forget(rows) => {
                let mut change = self.store.begin().await;
                rows.into_iter().for_each(|row| change.delete(row));
                change
            }
            Job::ForgetUnpaid(checkout) => {
                let mut change = self.store.begin().await;
                Self::forget_unpaid(&mut change, &checkout).await?;
                change
            }
        };
        change.delete(row);
        change.commit().await
    }
}
