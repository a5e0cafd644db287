//! The way to the database drops, is slow, or leads through a pooler.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

const HANG_UP: &str =
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'tollmesh'";

#[tokio::test]
async fn writes_under_way_get_their_replies_although_the_connections_drop_or_the_database_restarts() {
    let mut cluster = Cluster::start(2).await;
    let bearer = balance(&cluster.coordinators[0], "1").await;
    for round in [1, 2] {
        cluster.upstream.hold();
        let write = |n: usize| {
            let call =
                cluster.coordinators[n % 2].submit(&cluster.upstream.url(&format!("/{round}/{n}")), json!(n));
            call.header("authorization", &bearer)
        };
        let writes: Vec<_> = (0..20).map(write).collect();
        let _callers: Vec<_> = writes.iter().map(Call::spawn).collect();
        cluster.upstream.until_called(20 * round).await;
        if round == 1 {
            cluster.database.query(HANG_UP).await;
            cluster.upstream.release();
        } else {
            cluster.database.crash().await;
            cluster.upstream.release();
            // Longer than a lease.
            tokio::time::sleep(Duration::from_secs(11)).await;
            cluster.database.resume().await;
        }
        for reply in join_all(writes.iter().map(Call::persist)).await {
            reply.assert_status(200);
        }
        cluster.until_serving().await;
    }
    assert_eq!((cluster.upstream.calls(), left(&cluster.coordinators[1], &bearer).await), (40, 960 * PRICE));
}

/// A relay on which a connection stalls once it has carried a megabyte to the database, until `is_open`.
async fn narrow_link(
    database: SocketAddr,
    is_open: Arc<AtomicBool>,
    has_stalled: Arc<AtomicBool>,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let relay = async move |near: TcpStream| -> std::io::Result<()> {
        let far = TcpStream::connect(database).await?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let ((mut from_near, mut to_near), (mut from_far, mut to_far)) =
            (near.into_split(), far.into_split());
        let sending = async {
            tokio::io::copy(&mut (&mut from_near).take(1 << 20), &mut to_far).await?;
            while !is_open.load(Relaxed) {
                has_stalled.store(true, Relaxed);
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            tokio::io::copy(&mut from_near, &mut to_far).await?;
            to_far.shutdown().await
        };
        tokio::try_join!(sending, tokio::io::copy(&mut from_far, &mut to_near)).map(drop)
    };
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let relay = relay.clone();
            tokio::spawn(async move { relay(near).await });
        }
    });
    address
}

#[tokio::test]
async fn large_replies_on_a_slow_link_hold_up_nobody_else() {
    let (database, upstream) = (Postgres::start().await, Upstream::start().await);
    let (is_open, has_stalled) = (Arc::<AtomicBool>::default(), Arc::<AtomicBool>::default());
    let link = narrow_link(database.address(), is_open.clone(), has_stalled.clone()).await;
    let far_url = database.url().replace(&database.address().to_string(), &link.to_string());
    let far = Daemon::run(Program::Coordinator, Config::sandbox().set("database_url", far_url)).await;
    let near = Daemon::run(Program::Coordinator, Config::sandbox().set("database_url", database.url())).await;
    let bearer = balance(&near, "1").await;
    upstream.answer("/large", 200, &[], vec![b'x'; 20 << 20]);
    let read =
        |n| far.fetch(&upstream.url(&format!("/large?n={n}"))).header("authorization", &bearer).spawn();
    let reads: Vec<_> = (0..6).map(read).collect();
    eventually("a reply is on its way to the database", async || has_stalled.load(Relaxed)).await;

    // These are answered while the replies cannot move at all.
    for (n, gateway) in [&near, &far].into_iter().cycle().take(10).enumerate() {
        gateway
            .submit(&upstream.url("/order"), json!(n))
            .header("authorization", &bearer)
            .await
            .assert_status(200);
    }
    is_open.store(true, Relaxed);
    for read in reads {
        assert!(read.await.unwrap().unwrap().assert_status(200).body.len() > 20 << 20);
    }
}

#[tokio::test]
async fn coordinators_work_through_a_pooler_in_transaction_mode() {
    let (database, upstream, port) = (Postgres::start().await, Upstream::start().await, Port::reserve());
    let (_pooler, url) = database.pooler("transaction", &port).await;
    let config = Config::sandbox().set("database_url", url);
    let mut first = Daemon::run(Program::Coordinator, &config).await;
    let bearer = balance(&first, "1").await;
    first.crash_and_restart().await;
    let gateways = [first, Daemon::run(Program::Coordinator, &config).await];
    let write = |n: usize| {
        let call = gateways[n % 2].submit(&upstream.url("/order"), json!(n / 2));
        call.header("authorization", &bearer).into_future()
    };
    let replies = join_all((0..40).map(write)).await;
    assert!(replies.chunks(2).all(|pair| pair[0].data() == pair[1].data()));
    assert_eq!((upstream.calls(), left(&gateways[0], &bearer).await), (20, 980 * PRICE));
}
