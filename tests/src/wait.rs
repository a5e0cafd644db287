//! Waiting for a condition instead of for a time.

use std::time::{Duration, Instant};

/// How long anything may take. Only a failing test waits this long, so it can suit an overloaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Returns once `condition` holds. `what` completes "gave up waiting until".
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    let mut pause = Duration::from_millis(5);
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}
