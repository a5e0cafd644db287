//! A journal that is damaged, full, in use or of another kind stops the charging and is not overwritten.

use std::fs;

use serde_json::json;
use tollmesh_tests::*;

#[tokio::test]
async fn a_damaged_journal_is_refused_by_name_and_left_as_it_is() {
    let payer = Payer::random();
    let mut world = World::start().await;
    let first = world.submit("/order", json!(1)).buy_as(&payer).await;
    world.gateway.stop().await;
    let sound = world.gateway.journal_files();
    let log = sound.keys().find(|path| path.extension().is_some_and(|end| end == "jnl")).unwrap();
    let written = sound[log].iter().rposition(|byte| *byte != 0).unwrap();

    let overwritten = |range: std::ops::Range<usize>, byte| {
        let mut bytes = sound[log].clone();
        bytes[range].fill(byte);
        bytes
    };
    for (damage, bytes) in [
        ("its start is overwritten", overwritten(0..64, 0xa5)),
        ("its middle is overwritten", overwritten(written / 2..written / 2 + 64, 0xa5)),
        ("its second half is zeroed", overwritten(written / 2..written, 0)),
        ("all of it is zeroed", overwritten(0..written + 1, 0)),
        ("cut short", sound[log][..written / 2].to_vec()),
        ("emptied", Vec::new()),
        ("another kind of file", b"not a journal\n".to_vec()),
    ] {
        println!("{damage}");
        fs::write(log, &bytes).unwrap();
        let damaged = world.gateway.journal_files();
        world.gateway.refusal().await.assert_failed_with(&["journal", "damaged"]);
        assert!(world.gateway.journal_files() == damaged, "the journal was written to");
    }

    fs::write(log, &sound[log]).unwrap();
    world.gateway.start().await;
    assert_eq!(world.submit("/order", json!(1)).buy_as(&payer).await.body, first.body);
}

#[tokio::test]
async fn a_full_disk_stops_the_charging_says_why_and_loses_nothing() {
    let payer = Payer::random();
    let mut world = World::start().await;
    let (write, read) =
        (world.submit("/order", json!(1)).buy_as(&payer).await, world.fetch("/a").buy_as(&payer).await);
    let payment = world.gateway.payment().await;
    world.gateway.limit_file_size(0);

    for call in [world.submit("/order", json!(2)), world.fetch("/b"), world.fetch("/c")] {
        call.paying(&payment).await.assert_error(503, "journal_unavailable");
    }
    assert_eq!((world.upstream.calls(), world.facilitator.settle_calls()), (2, 2));
    assert_eq!(world.fetch("/a").await.body, read.body, "a reply in memory needs no disk");
    eventually("the log gives the cause", async || world.gateway.log().contains("File too large")).await;

    world.gateway.crash_and_restart().await;
    assert_eq!(world.submit("/order", json!(1)).buy_as(&payer).await.body, write.body);
    world.submit("/order", json!(2)).paying(&payment).await.assert_status(200);
    world.assert_calls_and_charges(3, 3);
}

#[tokio::test]
async fn a_write_whose_reply_cannot_be_recorded_is_not_sent_again() {
    let payer = Payer::random();
    let mut world = World::start().await;
    let proof = world.gateway.payment_of(&payer).await;
    world.upstream.hold();
    let caller = world.submit("/order", json!(1)).paying(&world.gateway.payment_of(&payer).await).spawn();
    world.upstream.until_called(1).await;
    world.gateway.limit_file_size(0);
    world.upstream.release();
    // A reply that a restart would contradict must not be delivered.
    assert!(matches!(caller.await.unwrap().unwrap().status, 502 | 503));
    assert!(matches!(world.submit("/order", json!(1)).paying(&proof).await.status, 502 | 503));

    world.gateway.crash_and_restart().await;
    world.submit("/order", json!(1)).paying(&proof).await.assert_error(502, "outcome_unknown");
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_damaged_reply_cache_does_not_stop_the_daemon() {
    let mut world = World::start().await;
    world.fetch("/a").buy().await.assert_status(200);
    world.gateway.stop().await;
    let files =
        fs::read_dir(world.gateway.data_dir().join("cache")).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|path| path.is_file()).collect();
    assert!(!files.is_empty(), "the cache has no files");
    for file in files {
        fs::write(file, [0xa5; 5000]).unwrap();
    }
    world.gateway.start().await;
    world.fetch("/b").buy().await.assert_status(200);
}

#[tokio::test]
async fn a_second_daemon_cannot_use_the_same_data() {
    let world = World::start().await;
    let mut second = Daemon::new(Program::Node, Config::with_facilitator(&world.facilitator));
    std::os::unix::fs::symlink(world.gateway.data_dir(), second.data_dir()).unwrap();
    second.refusal().await.assert_failed_with(&["data", "in use"]);
    world.fetch("/a").buy().await.assert_status(200);
}

#[tokio::test]
async fn a_store_keeps_one_kind_of_money_for_life() {
    let facilitator = Facilitator::start().await;
    let test = Config::with_facilitator(&facilitator);
    let live = test
        .clone()
        .set("payments.evm.network", "eip155:8453")
        .set("payments.evm.pay_to", Payer::random().address());
    let kinds = [("sandbox", Config::sandbox()), ("test", test), ("live", live)];
    for (created_as, config) in &kinds {
        let mut daemon = Daemon::run(Program::Node, config).await;
        daemon.stop().await;
        for (kind, other) in kinds.iter().filter(|(kind, _)| kind != created_as) {
            daemon.configure(other);
            daemon.refusal().await.assert_failed_with(&[created_as, kind]);
        }
        daemon.configure(config);
        daemon.start().await;
    }
}

#[tokio::test]
async fn a_full_disk_that_is_freed_needs_no_restart() {
    let (payer, mut world) = (Payer::random(), World::start().await);
    let payment = world.gateway.payment_of(&payer).await;
    world.upstream.hold();
    let caller = world.submit("/order", json!(1)).paying(&payment).spawn();
    world.upstream.until_called(1).await;
    world.gateway.limit_file_size(0);
    world.upstream.release();
    assert_eq!(caller.await.unwrap().unwrap().status, 503);

    world.gateway.limit_file_size(1 << 40);
    for n in [1, 2] {
        let call = world.submit("/order", json!(n));
        let payment = if n == 1 { payment.clone() } else { world.gateway.payment().await };
        assert_eq!(call.paying(&payment).persist().await.data()["call"], n);
    }
    world.gateway.crash_and_restart().await;
    assert_eq!(world.submit("/order", json!(1)).buy_as(&payer).await.data()["call"], 1);
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_power_cut_loses_nothing_that_was_acknowledged() {
    use rand::{Rng, SeedableRng};

    let (faults, upstream) = (DiskFaults::build().await, Upstream::start().await);
    let mut daemon = Daemon::new(Program::Node, Config::sandbox());
    faults.watch(&mut daemon);
    daemon.start().await;
    let key = daemon.post("/balance?usd=100", "").buy().await.json()["key"].as_str().unwrap().to_owned();
    let order = |gateway: &Client, path: &str| {
        let call = gateway.submit(&upstream.url(path), json!(1));
        call.header("x-tollmesh-key", &key).header("idempotency-key", path)
    };
    let (mut rng, mut lost) = (rand::rngs::StdRng::seed_from_u64(1), 0);
    for round in 0..size("TOLLMESH_TEST_POWER_CUTS", 4) {
        let gateway = Client::new(daemon.url());
        let callers = (0..8).map(async |caller| {
            let mut answered = Vec::new();
            loop {
                let path = format!("/{round}/{caller}/{}", answered.len());
                let Ok(reply) = order(&gateway, &path).try_send().await else { return (answered, path) };
                answered.push((path, reply.assert_status(200).body.clone()));
            }
        });
        let cutting = async {
            upstream.until_called(upstream.calls() + rng.random_range(20..100)).await;
            lost += faults.cut_power(&mut daemon, || rng.random());
        };
        let (callers, ()) = tokio::join!(futures_util::future::join_all(callers), cutting);

        daemon.start().await;
        for (answered, unanswered) in callers {
            order(&daemon, &unanswered).await;
            assert!(upstream.calls_to(&unanswered) <= 1, "{unanswered} was sent twice");
            for (path, body) in answered {
                assert_eq!((order(&daemon, &path).await.body, upstream.calls_to(&path)), (body, 1));
            }
        }
        let left = daemon.get("/balance").header("x-tollmesh-key", &key).await.json()["balance_usd"].as_f64();
        assert!(((100.0 - left.unwrap()) * 1000.0).round() as usize >= upstream.calls(), "a debit was lost");
    }
    assert!(lost > 0, "no cut lost a sector");
}
