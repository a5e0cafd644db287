//! Group commit: one write and one fsync for all that changed since the last.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::Journal;
use super::books::Books;
use crate::JournalError;
use crate::disk::Edit;

/// The longest that a change which nobody waits for stays unwritten.
const IDLE_WRITE: Duration = Duration::from_millis(25);

/// Under load, the longest that a batch waits to fill. An fsync costs about the same CPU for one
/// change as for a hundred.
const GATHER_MAX: Duration = Duration::from_millis(4);
/// Fewer waiters than this in two batches is no load.
const CROWD_MIN: usize = 8;

/// Those who wait for the next batch.
#[derive(Default)]
pub(super) struct Waiters {
    all: Vec<oneshot::Sender<Result<(), JournalError>>>,
    /// The first one's runtime.
    runtime: Option<Handle>,
    /// How many the writer is waiting for, if for more than one.
    awaited: usize,
}

impl Waiters {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn tell(self, written: Result<(), JournalError>) {
        let count = self.all.len();
        let tell_all = move || self.all.into_iter().for_each(|waiter| drop(waiter.send(written.clone())));
        // Each wake from another thread is a system call, so a crowd is woken from within its runtime.
        match self.runtime.filter(|_| count > 2) {
            Some(runtime) => drop(runtime.spawn(async { tell_all() })),
            None => tell_all(),
        }
    }
}

/// Ends when all changes made before it are on the disk. Dropping it cancels nothing.
#[must_use]
pub struct Commit(oneshot::Receiver<Result<(), JournalError>>);

impl Commit {
    pub(super) fn failed(error: JournalError) -> Self {
        let (waiter, commit) = oneshot::channel();
        let _ = waiter.send(Err(error));
        Self(commit)
    }
}

impl Future for Commit {
    type Output = Result<(), JournalError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map(|sent| sent.unwrap_or(Err(JournalError::Closed)))
    }
}

/// Changes on their way to the disk. Only one batch may be out at a time.
#[must_use]
pub struct Batch {
    edits: Vec<Edit>,
    waiters: Waiters,
}

impl Batch {
    fn take(books: &mut Books) -> Self {
        let mut edits = books.take_log_edits();
        edits.extend(books.staged.start_writing());
        Self { edits, waiters: std::mem::take(&mut books.waiters) }
    }

    pub fn is_empty(&self) -> bool {
        self.edits.is_empty() && self.waiters.all.is_empty()
    }
}

impl Journal {
    /// Ends when all that any caller has seen so far is durable.
    pub fn commit(&self) -> Commit {
        self.books().map_or_else(Commit::failed, |mut books| self.commit_of(&mut books))
    }

    pub(super) fn commit_of(&self, books: &mut Books) -> Commit {
        let (waiter, commit) = oneshot::channel();
        let waiters = &mut books.waiters;
        waiters.all.push(waiter);
        if waiters.all.len() == 1 {
            waiters.runtime = Handle::try_current().ok();
        }
        if waiters.all.len() == waiters.awaited.max(1) {
            match &self.0.cluster {
                Some(cluster) => cluster.wake(),
                None => _ = self.0.work.notify_one(),
            }
        }
        Commit(commit)
    }

    pub fn take_batch(&self) -> Result<Batch, JournalError> {
        Ok(Batch::take(&mut *self.books()?))
    }

    pub fn write(&self, batch: Batch) -> Result<(), JournalError> {
        let write =
            AssertUnwindSafe(
                || if batch.edits.is_empty() { Ok(()) } else { self.0.disk.write(&batch.edits) },
            );
        let written =
            catch_unwind(write).unwrap_or_else(|_| Err(JournalError::Io("a write panicked".into())));
        let mut waiters = batch.waiters;
        let mut books = self.0.books.lock();
        match &written {
            Ok(()) => books.staged.finish_writing(),
            Err(error) => {
                tracing::error!(
                    "{error}; nothing more is charged until that is mended and the daemon restarted"
                );
                books.failure = Some(error.clone());
                waiters.all.append(&mut books.waiters.all);
            }
        }
        drop(books);
        waiters.tell(written.clone());
        written
    }

    pub fn write_batch(&self) -> Result<(), JournalError> {
        self.write(self.take_batch()?)
    }

    pub(super) fn start_writer(&self) {
        let shared = Arc::downgrade(&self.0);
        let thread = std::thread::Builder::new().name("journal".into()).spawn(move || {
            let mut last = 0;
            while let Some(journal) = shared.upgrade().map(Journal) {
                let Some(batch) = journal.wait_for_batch(last) else { break };
                last = batch.waiters.all.len();
                if journal.write(batch).is_err() {
                    break;
                }
            }
        });
        *self.0.writer.lock() = Some(thread.expect("a thread can be started"));
    }

    /// `last` callers waited for the batch before.
    fn wait_for_batch(&self, last: usize) -> Option<Batch> {
        let mut books = self.books().ok()?;
        // Those just woken will be back. Half of the crowd works while the other half waits for the disk.
        let (waiting, crowd) = (books.waiters.all.len(), last + books.waiters.all.len());
        if crowd >= CROWD_MIN && waiting < crowd / 2 {
            books.waiters.awaited = crowd / 2;
            self.0.work.wait_for(&mut books, GATHER_MAX);
        } else if waiting == 0 {
            self.0.work.wait_for(&mut books, IDLE_WRITE);
        }
        books.failure.is_none().then(|| Batch::take(&mut books))
    }

    /// Writes what is left, and refuses all that comes later. Blocks.
    pub fn close(&self) -> Result<(), JournalError> {
        if let Some(cluster) =
            self.0.cluster.as_ref().filter(|_| self.failure() != Some(JournalError::Closed))
        {
            return cluster.close();
        }
        self.books()?.failure = Some(JournalError::Closed);
        self.0.work.notify_one();
        if let Some(thread) = self.0.writer.lock().take() {
            let _ = thread.join();
        }
        let mut books = self.0.books.lock();
        if let Some(failure) = books.failure.clone().filter(|failure| *failure != JournalError::Closed) {
            return Err(failure);
        }
        let last = Batch::take(&mut books);
        drop(books);
        self.write(last)?;
        self.0.disk.finish()
    }
}
