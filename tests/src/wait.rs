//! Clocks, and waiting in ways that an overloaded machine does not break.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tokio::net::TcpStream;

/// How long anything may take. Only a failing test waits this long, so it can suit an overloaded machine.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Returns once `condition` holds. `what` completes "gave up waiting until".
pub async fn eventually(what: &str, condition: impl AsyncFnMut() -> bool) {
    eventually_within(TIMEOUT, what, condition).await;
}

/// The same, for work whose size a variable sets.
pub async fn eventually_within(time_limit: Duration, what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    let mut pause = Duration::from_millis(5);
    while !condition().await {
        assert!(start.elapsed() < time_limit, "gave up waiting until {what}");
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

/// Returns once a daemon that was told to stop has begun to.
pub async fn until_closed(address: SocketAddr) {
    eventually("the port is closed", async || TcpStream::connect(address).await.is_err()).await;
}

/// Repeats `attempt`, which is given its number, until one takes less than `limit`, and returns what that
/// one gave. It is for promises that hold only for a while, which a stalled machine could outlast.
pub async fn within<T>(limit: Duration, mut attempt: impl AsyncFnMut(u32) -> T) -> T {
    let first = Instant::now();
    let mut number = 0;
    loop {
        let start = Instant::now();
        let outcome = attempt(number).await;
        if start.elapsed() < limit {
            return outcome;
        }
        assert!(first.elapsed() < TIMEOUT, "no attempt took less than {limit:?}");
        number += 1;
    }
}

/// Lets a time that the product promises run out. To wait for an event, use [`eventually`].
pub async fn outlast(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds) + Duration::from_millis(300)).await;
}

/// The Unix time of a timestamp, which must be spelled like `2025-01-01T00:00:00.000Z`.
#[track_caller]
pub fn seconds_of(timestamp: &serde_json::Value) -> u64 {
    let text = timestamp.as_str().expect("a timestamp is a string");
    assert_eq!(text.len(), "2025-01-01T00:00:00.000Z".len(), "{text}");
    let time = humantime::parse_rfc3339(text).expect("a timestamp in RFC 3339's form");
    time.duration_since(UNIX_EPOCH).expect("a time past 1970").as_secs()
}

pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("a clock past 1970").as_secs()
}
