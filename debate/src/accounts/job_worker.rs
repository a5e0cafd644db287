//! Runs the scheduled jobs when they are due.
//!
//! A job is deleted in the transaction that records its outcome, so it runs at least once, even across a
//! crash.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tollmesh_core::shares::{CallerId, Permit, SharedLimit, share_of};

use super::checkout::Checkout;
use super::delivery::WebhookSender;
use super::jobs::{JOB_ROWS, Job, JobSignal};
use super::refill::AutoRefill;
use crate::clock::Clock;
use crate::store::{KeyRange, ReadRows, Store, StoreError, sortable_number};

const RUNNING_MAX: u64 = 256;
/// Keeps one account's slow webhook endpoints from delaying other accounts' jobs.
const RUNNING_PER_GROUP_MAX: usize = 8;
const PAGE_ROWS: usize = 256;
/// How many pages of due jobs are looked at before the worker attends to anything else.
const PAGES_MAX: usize = 40;
/// A due job whose group is full is moved to `backlog/<group>/<its row>`. So however many jobs one account has
/// waiting, the others' are not hidden behind them.
const BACKLOG_ROWS: &str = "backlog/";
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const STORE_ERROR_DELAY: Duration = Duration::from_secs(30);

/// Decides which jobs to start, and keeps track of those that are running.
pub struct JobWorker {
    runner: Arc<JobRunner>,
    tasks: JoinSet<()>,
    /// Each group of jobs is one caller of it.
    places: Arc<SharedLimit>,
    /// The row and the place of each task's job.
    running: HashMap<tokio::task::Id, (String, Permit)>,
}

impl JobWorker {
    pub(super) fn new(runner: Arc<JobRunner>) -> Self {
        Self {
            runner,
            tasks: JoinSet::new(),
            places: SharedLimit::new("jobs", RUNNING_MAX),
            running: HashMap::new(),
        }
    }

    /// Runs jobs for ever. Dropping the future cancels those that are running.
    pub async fn run(mut self) {
        let job_signal = self.runner.job_signal.clone();
        loop {
            if let Err(error) = self.start_due().await {
                tracing::error!("{error}");
            }
            tokio::select! {
                Some(()) = self.wait_for_one() => {}
                () = job_signal.notified() => {}
                () = tokio::time::sleep(POLL_INTERVAL) => {}
            }
        }
    }

    /// Starts every job that is due and not yet running, as far as the limits allow.
    pub(super) async fn start_due(&mut self) -> Result<(), StoreError> {
        self.start_backlogs().await?;
        let store = self.runner.store.clone();
        let mut due = KeyRange::between(
            JOB_ROWS,
            format!("{JOB_ROWS}{}", sortable_number(self.runner.clock.now().millis() + 1)),
        );
        for _ in 0..PAGES_MAX {
            let page = store.range::<Job>(&due, PAGE_ROWS).await?;
            let Some((last, _)) = page.last() else { break };
            due = due.past(last);
            let waiting: Vec<_> =
                page.into_iter().filter_map(|(row, job)| self.try_start(row, job)).collect();
            if !waiting.is_empty() {
                let mut transaction = store.begin().await;
                for (row, job) in waiting {
                    transaction.put(format!("{BACKLOG_ROWS}{}/{row}", job.group()), &job);
                    transaction.delete(row);
                }
                transaction.commit().await?;
            }
        }
        Ok(())
    }

    /// Starts the oldest jobs of each group's backlog. It takes one read for each group, however long the backlogs are.
    async fn start_backlogs(&mut self) -> Result<(), StoreError> {
        let mut rest = KeyRange::under(BACKLOG_ROWS);
        loop {
            let page = self.runner.store.range::<Job>(&rest, RUNNING_PER_GROUP_MAX).await?;
            let Some(group) = page.first().map(|(_, job)| job.group()) else { return Ok(()) };
            rest = rest.past(&format!("{BACKLOG_ROWS}{group}/{}", char::MAX));
            for (row, job) in page.into_iter().filter(|(_, job)| job.group() == group) {
                self.try_start(row, job);
            }
        }
    }

    /// Starts a job unless it is running already. Gives it back if there is no room for it.
    fn try_start(&mut self, row: String, job: Job) -> Option<(String, Job)> {
        let group = CallerId::of(job.group());
        if self.running.values().any(|(other, place)| place.caller() == group && *other == row) {
            return None;
        }
        let (held, mut place) = (self.places.held_by(group), self.places.permit(group));
        // The last quarter of the places is kept for groups that have no job running.
        let ceiling = if held == 0 { RUNNING_MAX } else { share_of(RUNNING_MAX) };
        if held >= RUNNING_PER_GROUP_MAX as u64 || !place.try_grow(1, ceiling) {
            return Some((row, job));
        }
        let task = self.tasks.spawn(self.runner.clone().run(row.clone(), job));
        self.running.insert(task.id(), (row, place));
        None
    }

    /// Waits until a job ends. Returns `None` at once if none is running.
    pub(super) async fn wait_for_one(&mut self) -> Option<()> {
        let mut ended = Some(self.tasks.join_next_with_id().await?);
        while let Some(result) = ended {
            self.running.remove(&result.map_or_else(|error| error.id(), |(id, ())| id));
            ended = self.tasks.try_join_next_with_id();
        }
        Some(())
    }
}

/// Carries out one job.
pub(super) struct JobRunner {
    pub store: Store,
    pub clock: Clock,
    pub webhook_sender: Arc<WebhookSender>,
    pub auto_refill: Arc<AutoRefill>,
    pub job_signal: JobSignal,
}

impl JobRunner {
    async fn run(self: Arc<Self>, row: String, job: Job) {
        if let Err(error) = self.try_run(row, job).await {
            tracing::error!("a job will be tried again: {error}");
            // The job counts as running during this delay. Otherwise a store that cannot be written would
            // have the same webhook sent again and again without a pause.
            tokio::time::sleep(STORE_ERROR_DELAY).await;
        }
    }

    async fn try_run(&self, row: String, job: Job) -> Result<(), StoreError> {
        let mut transaction = match job {
            Job::Deliver { account, webhook, number } => {
                self.webhook_sender.attempt(account, webhook, number).await?
            }
            Job::Refill { account, checkout, attempts } => {
                self.auto_refill.attempt(&account, &checkout, attempts).await?
            }
            Job::DeleteRows(rows) => {
                let mut transaction = self.store.begin().await;
                rows.into_iter().for_each(|row| transaction.delete(row));
                transaction
            }
            Job::DeleteUnpaidCheckout(checkout) => {
                let mut transaction = self.store.begin().await;
                Checkout::delete_if_unpaid(&mut transaction, &checkout).await?;
                transaction
            }
        };
        transaction.delete(row);
        transaction.commit().await
    }
}
