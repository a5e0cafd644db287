//! What the journal holds: stored replies, unfinished runs and pending payments.

use super::*;

const REPLIES: &str = "limits.journal_replies_size";

fn keyed_write(gateway: &Client, upstream: &Upstream, bearer: &str, size: usize, key: usize) -> Call {
    let call = gateway.submit(&upstream.url(&format!("/bytes/{size}")), json!(key));
    call.header("idempotency-key", &key.to_string()).header("authorization", bearer)
}

#[tokio::test]
async fn the_largest_holders_stored_replies_give_way_and_their_writes_are_not_sent_again() {
    let mut world = World::with(|config| config.set(REPLIES, 2 * MIB)).await;
    let (greedy, other) = (world.gateway.bearer("1").await, world.gateway.bearer("1").await);
    let write = |world: &World, bearer: &str, size, key| {
        keyed_write(&world.gateway, &world.upstream, bearer, size, key)
    };
    write(&world, &other, 3 * MIB / 4, 100).await.assert_status(200);
    write(&world, &greedy, 10, 101).await.assert_status(200);
    for key in 0..10 {
        write(&world, &greedy, MIB / 4, key).await.assert_status(200);
        if key == 4 {
            world.gateway.crash_and_restart().await;
        }
    }
    write(&world, &other, 10, 102).await.assert_status(200);
    assert!(world.gateway.limit(REPLIES, "used").await <= 2 * MIB as u64);

    world.gateway.crash_and_restart().await;
    write(&world, &greedy, MIB / 4, 0).await.assert_error(410, "reply_expired");
    for (bearer, size, key) in [(&other, 3 * MIB / 4, 100), (&greedy, 10, 101), (&greedy, MIB / 4, 9)] {
        write(&world, bearer, size, key).await.assert_status(200);
    }
    assert_eq!(world.upstream.calls(), 13);
}

#[tokio::test]
async fn small_replies_give_way_too_once_there_are_no_large_ones() {
    let mut world = World::with(|config| config.set(REPLIES, 10_000)).await;
    let bearer = world.gateway.bearer("1").await;
    let write = |world: &World, key| keyed_write(&world.gateway, &world.upstream, &bearer, 2000, key);
    for key in 0..10 {
        write(&world, key).await.assert_status(200);
    }
    eventually("they are within the limit", async || world.gateway.limit(REPLIES, "used").await <= 10_000)
        .await;
    world.gateway.stop().await;
    world.gateway.start().await;
    write(&world, 0).await.assert_error(410, "reply_expired");
    write(&world, 9).await.assert_status(200);
    assert_eq!(world.upstream.calls(), 10);
}

#[tokio::test]
async fn large_replies_give_way_in_a_database() {
    let mut cluster = Cluster::with(1, |config, _| config.set(REPLIES, 4 * MIB)).await;
    let bearer = cluster.coordinators[0].bearer("1").await;
    let write = |cluster: &Cluster, size, key| {
        keyed_write(&cluster.coordinators[0], &cluster.upstream, &bearer, size, key)
    };
    write(&cluster, 10, 0).await.assert_status(200);
    write(&cluster, 5 * MIB, 1).await.assert_status(200);
    let has_room = async || cluster.coordinators[0].limit(REPLIES, "used").await < MIB as u64;
    eventually("the tables shrink", has_room).await;
    cluster.coordinators[0].stop().await;
    cluster.coordinators[0].start().await;
    write(&cluster, 5 * MIB, 1).await.assert_error(410, "reply_expired");
    write(&cluster, 10, 0).await.assert_status(200);
    write(&cluster, 10, 2).await.assert_status(200);
    assert_eq!(cluster.upstream.calls(), 3);
}

/// Runs a test on the embedded store, and on PostgreSQL.
async fn on_both_stores(change: impl Fn(Config) -> Config, test: impl AsyncFn(&World)) {
    test(&World::with(&change).await).await;
    let Cluster { mut coordinators, upstream, facilitator, database: _database } =
        Cluster::with(1, |config, _| change(config)).await;
    test(&World { gateway: coordinators.remove(0), upstream, facilitator }).await;
}

/// A database's counts are read from time to time, and for `/metrics`.
async fn until_used(world: &World, key: &str, used: u64) {
    eventually(&format!("{key} is at {used}"), async || world.gateway.limit(key, "used").await == used).await;
}

#[tokio::test]
async fn one_payer_gets_three_quarters_of_the_unfinished_runs() {
    const KEY: &str = "limits.live_runs";
    let test = async |world: &World| {
        let (greedy, other) = (world.gateway.bearer("1").await, world.gateway.bearer("1").await);
        let fetch = |bearer: &str, n| world.fetch(&format!("/{n}")).header("authorization", bearer);
        until_used(world, KEY, 0).await;
        world.upstream.hold();
        let _running: Vec<_> = (0..3).map(|n| fetch(&greedy, n).spawn()).collect();
        world.upstream.until_called(3).await;
        until_used(world, KEY, 3).await;
        fetch(&greedy, 3).await.assert_limit(KEY);
        assert_eq!(world.gateway.limit(KEY, "reached").await, 1);
        let served = fetch(&other, 4).spawn();
        world.upstream.until_called(4).await;
        world.upstream.release();
        served.await.unwrap().unwrap().assert_status(200);
    };
    on_both_stores(|config| patient(config).set(KEY, 4), test).await;
}

const PENDING: &str = "limits.pending_payments";

#[tokio::test]
async fn one_payer_gets_three_quarters_of_the_pending_payments() {
    let test = async |world: &World| {
        let greedy = Payer::random();
        world.facilitator.on_settle(Settle::Fail);
        for n in 0..3 {
            world.fetch(&format!("/{n}")).buy_as(&greedy).await.assert_error(503, "settlement_pending");
        }
        until_used(world, PENDING, 3).await;
        world.fetch("/3").buy_as(&greedy).await.assert_limit(PENDING);
        world.fetch("/4").buy().await.assert_error(503, "settlement_pending");
        until_used(world, PENDING, 4).await;
    };
    on_both_stores(|config| config.set(PENDING, 4), test).await;
}

#[tokio::test]
async fn a_payer_with_100_overdue_payments_is_refused_and_another_is_served() {
    let test = async |world: &World| {
        let (greedy, challenge) = (Payer::random(), world.gateway.challenge().await);
        let pay = |n: usize| world.fetch(&format!("/{n}")).paying(&greedy.sign(&challenge)).into_future();
        world.facilitator.on_settle(Settle::Fail);
        for reply in join_all((0..100).map(pay)).await {
            reply.assert_error(503, "settlement_pending");
        }
        let mut numbers = 100..;
        eventually("they are overdue", async || pay(numbers.next().unwrap()).await.text().contains(PENDING))
            .await;
        world.fetch("/other").buy().await.assert_error(503, "settlement_pending");
    };
    on_both_stores(|config| config.set("limits.payment_window", "1s"), test).await;
}

/// Returns the payer whose settlement was stuck, once that has landed.
async fn read_past_a_stuck_settlement(
    gateway: &Client,
    upstream: &Upstream,
    facilitator: &Facilitator,
) -> Payer {
    let (bearer, stuck, read) =
        (gateway.bearer("1").await, Payer::random(), gateway.fetch(&upstream.url("/a")));
    facilitator.on_settle(Settle::Fail);
    read.buy_as(&stuck).await.assert_error(503, "settlement_pending");
    read.send().await.assert_error(503, "settlement_pending");
    read.paying(&gateway.payment_of(&stuck).await).await.assert_error(503, "settlement_pending");
    assert_eq!(read.header("authorization", &bearer).await.data()["call"], 1);
    facilitator.on_settle(Settle::Land);
    eventually("it is known to have landed", async || {
        gateway.limit("limits.pending_payments", "used").await == 0
    })
    .await;
    assert_eq!((read.await.data()["call"].take(), upstream.calls()), (json!(1), 1));
    stuck
}

#[tokio::test]
async fn a_stuck_settlement_blocks_no_other_payers_read_and_is_credited_if_it_lands() {
    let mut world = World::start().await;
    let stuck = read_past_a_stuck_settlement(&world.gateway, &world.upstream, &world.facilitator).await;
    world.gateway.stop().await;
    world.gateway.freeze_clock(FrozenClock { unix_time: unix_time() + 700 });
    world.gateway.start().await;
    eventually("it is credited", async || world.gateway.credit(&stuck.address()).await == PRICE).await;
}

#[tokio::test]
async fn a_stuck_settlement_blocks_no_other_payers_read_in_a_database() {
    let cluster = Cluster::start(1).await;
    read_past_a_stuck_settlement(&cluster.coordinators[0], &cluster.upstream, &cluster.facilitator).await;
}

#[tokio::test]
async fn one_payers_small_replies_in_a_database_give_way_to_another() {
    let cluster = Cluster::with(1, |config, _| config.set(REPLIES, MIB)).await;
    let (gateway, upstream) = (&cluster.coordinators[0], &cluster.upstream);
    let (greedy, other) = (gateway.bearer("1").await, gateway.bearer("1").await);
    // About 21 kB that the database cannot compress much.
    let noise: String = (0..500).map(|_| Payer::random().address()).collect();
    let write = gateway.submit(&upstream.url("/echo"), json!(noise)).header("authorization", &greedy);
    let keys = std::sync::atomic::AtomicU32::new(0);
    eventually("the tables are full", async || {
        let key = || keys.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_string();
        join_all((0..20).map(|_| write.header("idempotency-key", &key()).into_future())).await;
        gateway.limit(REPLIES, "used").await >= MIB as u64
    })
    .await;
    eventually("the tables shrink", async || gateway.limit(REPLIES, "used").await < MIB as u64 / 4 * 3).await;
    keyed_write(gateway, upstream, &other, 10, 1000).await.assert_status(200);
}
