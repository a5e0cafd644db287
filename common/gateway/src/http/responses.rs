//! The connections that may still be writing a response, for which a clean stop waits.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

#[derive(Clone, Default)]
pub(crate) struct Responses {
    active: TaskTracker,
    finishing: CancellationToken,
}

impl Responses {
    /// A connection holds one for as long as it is not idle.
    pub(super) fn token(&self) -> TaskTrackerToken {
        self.active.token()
    }

    /// If so, a connection closes once it has written the response that it is working on.
    pub(super) fn are_finishing(&self) -> bool {
        self.finishing.is_cancelled()
    }

    pub async fn finish(&self) {
        self.finishing.cancel();
        self.active.close();
        self.active.wait().await;
    }
}
