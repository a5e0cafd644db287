//! Work that goes on when its caller leaves, without the cost of a task when the caller stays.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tollmesh_core::boxed::boxed;

/// Runs in its caller's task. If it is dropped before it ends, it becomes a task of its own.
pub(super) struct DetachOnDrop<F: Future<Output: Send> + Send + 'static>(
    Option<(Pin<Box<F>>, TaskTrackerToken)>,
);

impl<F: Future<Output: Send> + Send + 'static> DetachOnDrop<F> {
    /// `tracker` counts the work until it ends, wherever it runs.
    pub fn new(tracker: &TaskTracker, work: impl FnOnce() -> F) -> Self {
        Self(Some((boxed(work), tracker.token())))
    }
}

impl<F: Future<Output: Send> + Send + 'static> Future for DetachOnDrop<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let (work, _) = self.0.as_mut().expect("a future is not polled after its end");
        let output = ready!(work.as_mut().poll(context));
        self.0 = None;
        Poll::Ready(output)
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for DetachOnDrop<F> {
    fn drop(&mut self) {
        // Work that panicked cannot be resumed, and without a runtime the process is ending.
        if let Some((work, token)) = self.0.take().filter(|_| !std::thread::panicking())
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move {
                drop(work.await);
                drop(token);
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_whose_caller_leaves_is_finished_and_waited_for() {
        let (tracker, (resume, paused), (finish, mut finished)) =
            (TaskTracker::new(), oneshot::channel::<()>(), oneshot::channel());
        let work = DetachOnDrop::new(&tracker, || async { finish.send(paused.await.is_ok()) });
        assert!(work.now_or_never().is_none());
        resume.send(()).unwrap();
        tracker.close();
        tracker.wait().await;
        assert_eq!(finished.try_recv(), Ok(true));
    }
}
