//! Group commit: one write and one `fsync` for all that has changed since the last.
//!
//! If a write fails, as on a full disk, the batch is kept and tried again until it succeeds. Meanwhile nothing new
//! is charged, and the steps of the runs that were under way wait in memory.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tollmesh_core::ledger::Entry;
use tollmesh_core::limits::Limits;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::{RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::disk::{Disk, Row};
use super::entries;
use super::rows::{Table, run_row};
use super::state::{ApplyError, State};
use crate::backend::{Change, Clock, Outcome, Waiter, Waiters};
use crate::codec::encode;
use crate::error::JournalError;

/// The longest that a change which nobody waits for stays unwritten.
const IDLE_INTERVAL: Duration = Duration::from_millis(25);
/// Under load, the longest that a batch waits to fill. An `fsync` costs about the same for one change as for a hundred.
const GATHER_TIMEOUT: Duration = Duration::from_millis(4);
/// With fewer waiters than this in two batches, a batch is written at once.
const LOAD_MIN: usize = 8;
const EXPIRY_INTERVAL: Duration = Duration::from_millis(200);
/// The shortest and the longest pause before a failed write is tried again.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(4));
/// See `Edit::expiring`.
const KEPT_AFTER_START: Duration = Duration::from_secs(600);
/// Rows outlast their expiry by this long, for callers who arrived in time and had to wait.
const EXPIRY_GRACE: Duration = Duration::from_secs(300);
/// A store whose last write is further in the future than this had a wrong clock, and its time is not followed.
const CLOCK_STEP_MAX: Duration = Duration::from_secs(2 * 86_400);

/// Takes changes from any thread, and writes them in batches.
pub struct Writer {
    pub(super) shared: Mutex<Shared>,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) clock: Clock,
    limits: Reloadable<Limits>,
    started_at: Timestamp,
    work: Condvar,
}

pub(super) struct Shared {
    pub state: State,
    pub failure: Option<JournalError>,
    /// Owners' steps that came while the store was down.
    parked: Vec<(Change, Option<Waiter>)>,
    waiters: Waiters,
    /// How many waiters the writer's thread is waiting for.
    awaited: usize,
    /// Whether anything was applied since the last batch was taken, and whether that batch is still being written.
    pub has_changed: bool,
    pub is_writing: bool,
    expired_at: Timestamp,
}

/// Changes on their way to the disk. Only one batch may be out at a time.
#[must_use]
pub struct Batch {
    rows: Vec<Row>,
    slots: Vec<(u32, Option<Arc<StoredRun>>)>,
    entries: Vec<Entry>,
    staged: Arc<super::state::Staged>,
    waiters: Waiters,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.waiters.len() == 0
    }

    /// Encoding is most of a batch's work, so it is done outside the lock.
    fn encode(&mut self) {
        let slots = self.slots.drain(..).map(|(slot, run)| {
            (Table::Slots.by_id(RunId(slot.into())), Some(encode(&run.as_deref().map(run_row)).into()))
        });
        self.rows.extend(slots);
        self.rows
            .extend(std::mem::take(&mut self.staged).iter().map(|(key, value)| (key.clone(), value.clone())));
        entries::append(std::mem::take(&mut self.entries), &mut self.rows);
    }
}

impl Writer {
    pub(super) fn load(
        disk: Arc<dyn Disk>,
        clock: Clock,
        limits: Reloadable<Limits>,
    ) -> Result<Self, JournalError> {
        let mut state = State::load(disk.clone())?;
        if state.head.time > clock.now() + CLOCK_STEP_MAX {
            tracing::warn!(
                "the journal was last written at {}, which is in the future; is the clock right?",
                state.head.time
            );
            state.head.time = clock.now();
        }
        clock.advance_to(state.head.time);
        let started_at = clock.now();
        let shared = Shared {
            state,
            failure: None,
            parked: Vec::new(),
            waiters: Waiters::default(),
            awaited: 1,
            has_changed: true,
            is_writing: false,
            expired_at: started_at,
        };
        Ok(Self { shared: Mutex::new(shared), disk, clock, limits, started_at, work: Condvar::new() })
    }

    pub(super) fn lock(&self) -> Result<MutexGuard<'_, Shared>, JournalError> {
        let shared = self.shared.lock();
        shared.failure.clone().map_or(Ok(shared), Err)
    }

    pub(super) fn submit(&self, change: Change, waiter: Option<Waiter>) {
        let (now, limits) = (self.clock.now(), self.limits.get());
        self.apply(&mut self.shared.lock(), change, waiter, now, &limits);
    }

    fn apply(
        &self,
        shared: &mut Shared,
        mut change: Change,
        mut waiter: Option<Waiter>,
        now: Timestamp,
        limits: &Limits,
    ) {
        let applied = match &shared.failure {
            Some(failure) => Err(ApplyError::Unreadable(failure.clone())),
            None => shared.state.apply(&mut change, now, limits),
        };
        let outcome = match applied {
            Ok(inserted) => {
                shared.has_changed = true;
                return waiter.into_iter().for_each(|waiter| self.wait(shared, waiter, inserted));
            }
            Err(ApplyError::Rejected(why)) => Outcome::Rejected(why),
            Err(ApplyError::Unreadable(error))
                if change.owner().is_some() && error != JournalError::Closed =>
            {
                waiter.iter_mut().for_each(|waiter| waiter.warn(&error));
                shared.parked.push((change, waiter));
                return Self::fail(shared, error);
            }
            Err(ApplyError::Unreadable(error)) => Outcome::Failed(error),
        };
        waiter.into_iter().for_each(|waiter| waiter.tell(outcome.clone()));
    }

    pub(super) fn wait(&self, shared: &mut Shared, waiter: Waiter, inserted: RunId) {
        shared.waiters.push(waiter, inserted);
        if shared.waiters.len() == shared.awaited {
            self.work.notify_one();
        }
    }

    fn fail(shared: &mut Shared, error: JournalError) {
        shared.waiters.warn(&error);
        if shared.failure.is_none() {
            tracing::error!("{error}; nothing is charged until that is mended");
            shared.failure = Some(error);
        }
    }

    pub fn take_batch(&self) -> Batch {
        self.take_from(&mut self.shared.lock())
    }

    fn take_from(&self, shared: &mut Shared) -> Batch {
        let now = self.clock.now();
        if now.since(shared.expired_at) >= EXPIRY_INTERVAL {
            shared.expired_at = now;
            self.clock.advance_to(now);
            if now.since(self.started_at) > KEPT_AFTER_START {
                self.disk.expire_before(now - EXPIRY_GRACE);
            }
            if let Err(error) = shared.state.expire(now, &self.limits.get()) {
                tracing::debug!("old replies could not be dropped: {error}");
            }
        }
        let (state, mut rows) = (&mut shared.state, Vec::new());
        shared.is_writing = std::mem::take(&mut shared.has_changed) || !state.staged.is_empty();
        if shared.is_writing {
            rows.push((Table::Head.key(&[]), Some(encode(&state.head).into())));
            state.totals.take_rows(&mut rows);
            let room = super::state::Staged::with_capacity_and_hasher(state.staged.len(), Default::default());
            state.writing = Arc::new(std::mem::replace(&mut state.staged, room));
            state.first_staged_expiry = Timestamp::MAX;
        }
        let room = Vec::with_capacity(state.entries.len());
        Batch {
            rows,
            slots: state.open.changed.drain().collect(),
            entries: std::mem::replace(&mut state.entries, room),
            staged: state.writing.clone(),
            waiters: std::mem::take(&mut shared.waiters),
        }
    }

    /// Tries once. After an error, the batch must be written again before another is taken.
    pub fn write(&self, batch: &mut Batch) -> Result<(), JournalError> {
        batch.encode();
        if !batch.rows.is_empty()
            && let Err(error) = self.disk.write(&batch.rows)
        {
            batch.waiters.warn(&error);
            Self::fail(&mut self.shared.lock(), error.clone());
            return Err(error);
        }
        let mut shared = self.shared.lock();
        let written = std::mem::take(&mut shared.state.writing);
        shared.is_writing = false;
        shared.state.totals.shrink();
        drop((shared, written));
        std::mem::take(&mut batch.waiters).tell_applied();
        Ok(())
    }

    /// The writer's thread. It ends once the store is closed, and says whether everything was written.
    pub(super) fn run(&self) -> Result<(), JournalError> {
        let mut last_waiters = 0;
        loop {
            let (mut batch, failure) = self.wait_for_batch(last_waiters);
            last_waiters = batch.waiters.len();
            let (mut pause, mut has_failed) = (BACKOFF.0, failure.is_some());
            while let Err(error) = self.write(&mut batch) {
                if self.is_closed_after(pause) {
                    return Err(error);
                }
                (pause, has_failed) = ((pause * 2).min(BACKOFF.1), true);
                let _ = self.disk.reopen();
            }
            match failure {
                Some(JournalError::Closed) if self.shared.lock().parked.is_empty() => return Ok(()),
                Some(JournalError::Closed) => {
                    return Err(JournalError::Io("some steps were never written".into()));
                }
                // A read has failed, and may well fail again.
                Some(_) => _ = self.is_closed_after(BACKOFF.0),
                None => {}
            }
            if has_failed {
                self.recover();
            }
        }
    }

    fn is_closed_after(&self, pause: Duration) -> bool {
        let mut shared = self.shared.lock();
        self.work.wait_while_for(&mut shared, |shared| shared.failure != Some(JournalError::Closed), pause);
        shared.failure == Some(JournalError::Closed)
    }

    fn recover(&self) {
        let mut shared = self.shared.lock();
        if shared.failure.take_if(|failure| *failure != JournalError::Closed).is_some() {
            tracing::info!("the journal takes writes again");
            for (change, waiter) in std::mem::take(&mut shared.parked) {
                self.apply(&mut shared, change, waiter, self.clock.now(), &self.limits.get());
            }
        }
    }

    fn wait_for_batch(&self, last_waiters: usize) -> (Batch, Option<JournalError>) {
        let mut shared = self.shared.lock();
        // Adaptive group commit. The callers that were just woken will soon be back, so under load a batch waits
        // for half of all callers. That half then waits for the disk while the other half works.
        let (waiting, callers) = (shared.waiters.len(), last_waiters + shared.waiters.len());
        let (awaited, timeout) =
            if callers >= LOAD_MIN { (callers / 2, GATHER_TIMEOUT) } else { (1, IDLE_INTERVAL) };
        if waiting < awaited && shared.failure.is_none() {
            shared.awaited = awaited;
            self.work.wait_for(&mut shared, timeout);
        }
        (self.take_from(&mut shared), shared.failure.clone())
    }

    pub(super) fn close(&self) {
        self.shared.lock().failure = Some(JournalError::Closed);
        self.work.notify_one();
    }
}
