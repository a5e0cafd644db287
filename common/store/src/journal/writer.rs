//! Group commit: one write and one fsync for all that changed since the last.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Journal;
use super::books::Books;
use crate::JournalError;
use crate::disk::Edit;

/// The longest that a change which nobody waits for stays unwritten.
const IDLE_WRITE: Duration = Duration::from_millis(25);

pub(super) type Waiter = oneshot::Sender<Result<(), JournalError>>;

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
    waiters: Vec<Waiter>,
}

impl Batch {
    fn take(books: &mut Books) -> Self {
        let mut edits = books.take_log_edits();
        edits.extend(books.staged.start_writing());
        Self { edits, waiters: std::mem::take(&mut books.waiters) }
    }

    pub fn is_empty(&self) -> bool {
        self.edits.is_empty() && self.waiters.is_empty()
    }
}

impl Journal {
    /// Ends when all that any caller has seen so far is durable.
    pub fn commit(&self) -> Commit {
        self.books().map_or_else(Commit::failed, |mut books| self.commit_of(&mut books))
    }

    pub(super) fn commit_of(&self, books: &mut Books) -> Commit {
        let (waiter, commit) = oneshot::channel();
        books.waiters.push(waiter);
        if books.waiters.len() == 1 {
            self.0.work.notify_one();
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
                waiters.append(&mut books.waiters);
            }
        }
        drop(books);
        for waiter in waiters {
            let _ = waiter.send(written.clone());
        }
        written
    }

    pub fn write_batch(&self) -> Result<(), JournalError> {
        self.write(self.take_batch()?)
    }

    pub(super) fn start_writer(&self) {
        let shared = Arc::downgrade(&self.0);
        let thread = std::thread::Builder::new().name("journal".into()).spawn(move || {
            while let Some(journal) = shared.upgrade().map(Journal) {
                if journal.wait_for_batch().is_none_or(|batch| journal.write(batch).is_err()) {
                    break;
                }
            }
        });
        *self.0.writer.lock() = Some(thread.expect("a thread can be started"));
    }

    fn wait_for_batch(&self) -> Option<Batch> {
        let mut books = self.books().ok()?;
        if books.waiters.is_empty() {
            self.0.work.wait_for(&mut books, IDLE_WRITE);
        }
        books.failure.is_none().then(|| Batch::take(&mut books))
    }

    /// Writes what is left, and refuses all that comes later. Blocks.
    pub fn close(&self) -> Result<(), JournalError> {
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
        self.write(last)
    }
}
