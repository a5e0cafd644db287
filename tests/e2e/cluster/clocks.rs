//! A wrong clock swallows no write, and repeats none.

use std::time::Duration;

use super::*;

async fn shifting(config: &Config, seconds: i64) -> Daemon {
    let mut daemon = Daemon::new(Program::Coordinator, config).with_shifting_clock();
    daemon.shift_clock(seconds);
    daemon.start().await;
    daemon
}

#[tokio::test]
async fn a_clock_that_is_ahead_keeps_no_reply_alive_on_another_coordinator() {
    let (database, upstream) = (Postgres::start().await, Upstream::start().await);
    let config = Config::sandbox().set("database_url", database.url());
    let (ahead, right) = (shifting(&config, 1).await, shifting(&config, 0).await);
    let bearer = balance(&right, "1").await;
    for (gateway, call) in [(&ahead, 1), (&right, 2)] {
        let write = gateway.submit(&upstream.url("/order"), json!(1)).ttl(0);
        assert_eq!(write.header("authorization", &bearer).await.data()["call"], call);
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
}

#[tokio::test]
async fn a_clock_that_is_set_back_swallows_no_write() {
    let (gateway, upstream) = (shifting(&Config::sandbox(), 0).await, Upstream::start().await);
    let bearer = balance(&gateway, "1").await;
    for call in [1, 2] {
        let write = gateway.submit(&upstream.url("/order"), json!(1)).ttl(0);
        assert_eq!(write.header("authorization", &bearer).await.data()["call"], call);
        gateway.shift_clock(-60);
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
}

#[tokio::test]
async fn a_clock_that_jumps_a_day_ahead_expires_nothing() {
    let (database, upstream) = (Postgres::start().await, Upstream::start().await);
    let config = Config::sandbox().set("database_url", database.url());
    let (right, jumping) = (shifting(&config, 0).await, shifting(&config, 0).await);
    let bearer = balance(&right, "1").await;
    let write = |gateway: &Daemon| {
        let call = gateway.submit(&upstream.url("/order"), json!(1));
        call.header("authorization", &bearer).header("idempotency-key", "k")
    };
    write(&right).await.assert_status(200);
    jumping.shift_clock(25 * 3600);
    tokio::time::sleep(Duration::from_millis(2500)).await;
    assert_eq!(write(&jumping).await.data()["call"], 1);
    jumping.shift_clock(0);
    assert_eq!(write(&right).await.data()["call"], 1);
    assert_eq!((upstream.calls(), left(&right, &bearer).await), (1, 999 * PRICE));
}
