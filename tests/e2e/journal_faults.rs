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
