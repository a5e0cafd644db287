//! The answer to a submitted change.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tollmesh_core::run::RunId;

use super::change::Rejection;
use crate::error::JournalError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is durable. If it inserted a run, this is that run's id.
    Applied(RunId),
    Rejected(Rejection),
    /// It was not applied, and never will be.
    Failed(JournalError),
    /// The store is down, and may have applied it or may yet. Asking again waits until that is known.
    InDoubt(JournalError),
}

struct Message {
    outcome: Outcome,
    next: Option<oneshot::Receiver<Message>>,
}

/// Ends when its change is durable, or with an error as soon as the store is down. Dropping it cancels nothing.
#[must_use]
pub struct Commit(oneshot::Receiver<Message>);

impl Commit {
    pub(crate) fn pending() -> (Waiter, Self) {
        let (sender, receiver) = oneshot::channel();
        (Waiter { sender, has_been_warned: false }, Self(receiver))
    }

    pub(crate) fn ready(outcome: Outcome) -> Self {
        let (waiter, commit) = Self::pending();
        waiter.tell(outcome);
        commit
    }

    fn poll_outcome(&mut self, context: &mut Context<'_>) -> Poll<Outcome> {
        let Ok(Message { outcome, next }) = ready!(Pin::new(&mut self.0).poll(context)) else {
            return Poll::Ready(Outcome::Failed(JournalError::Closed));
        };
        if let Some(next) = next {
            self.0 = next;
        }
        Poll::Ready(outcome)
    }

    /// It may be called again only after [`Outcome::InDoubt`].
    pub async fn outcome(&mut self) -> Outcome {
        std::future::poll_fn(|context| self.poll_outcome(context)).await
    }

    /// Waits for as long as the store is down.
    pub async fn final_outcome(mut self) -> Outcome {
        loop {
            match self.outcome().await {
                Outcome::InDoubt(_) => {}
                outcome => return outcome,
            }
        }
    }

    /// Waits for up to `limit` after the store has gone down.
    pub async fn within_outage(mut self, limit: std::time::Duration) -> Result<(), JournalError> {
        match self.outcome().await {
            Outcome::InDoubt(error) => Box::pin(tokio::time::timeout(limit, self.final_outcome()))
                .await
                .map_or(Err(error), Outcome::into_result),
            outcome => outcome.into_result(),
        }
    }

    /// For a conditional change: whether it was applied.
    pub async fn was_applied(mut self) -> Result<bool, JournalError> {
        match self.outcome().await {
            Outcome::Rejected(_) => Ok(false),
            outcome => outcome.into_result().map(|()| true),
        }
    }
}

impl Outcome {
    /// For a change that has no conditions.
    pub fn into_result(self) -> Result<(), JournalError> {
        match self {
            Self::Applied(_) => Ok(()),
            Self::Rejected(why) => Err(JournalError::Io(format!("a change was rejected: {why:?}"))),
            Self::Failed(error) | Self::InDoubt(error) => Err(error),
        }
    }
}

impl Future for Commit {
    type Output = Result<(), JournalError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_outcome(context).map(Outcome::into_result)
    }
}

/// The store's end of a [`Commit`].
pub(crate) struct Waiter {
    sender: oneshot::Sender<Message>,
    has_been_warned: bool,
}

impl Waiter {
    pub fn tell(self, outcome: Outcome) {
        let _ = self.sender.send(Message { outcome, next: None });
    }

    /// Tells it, once, that the store is down.
    pub fn warn(&mut self, error: &JournalError) {
        if !std::mem::replace(&mut self.has_been_warned, true) {
            let (sender, next) = oneshot::channel();
            let message = Message { outcome: Outcome::InDoubt(error.clone()), next: Some(next) };
            let _ = std::mem::replace(&mut self.sender, sender).send(message);
        }
    }
}

/// Those who wait for one batch, each with the id of the run that it inserted.
#[derive(Default)]
pub(crate) struct Waiters {
    all: Vec<(Waiter, RunId)>,
    runtime: Option<Handle>,
}

impl Waiters {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn push(&mut self, waiter: Waiter, run: RunId) {
        if self.all.is_empty() {
            self.runtime = Handle::try_current().ok();
        }
        self.all.push((waiter, run));
    }

    pub fn warn(&mut self, error: &JournalError) {
        self.all.iter_mut().for_each(|(waiter, _)| waiter.warn(error));
    }

    pub fn tell_applied(self) {
        let count = self.all.len();
        let tell_all =
            move || self.all.into_iter().for_each(|(waiter, run)| waiter.tell(Outcome::Applied(run)));
        // Each wake from another thread is a system call, so many are woken from within their runtime.
        match self.runtime.filter(|_| count > 2) {
            Some(runtime) => drop(runtime.spawn(async { tell_all() })),
            None => tell_all(),
        }
    }
}
