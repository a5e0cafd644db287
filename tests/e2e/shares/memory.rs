//! Bytes in flight: uploads, replies that are arriving, and replies that are not read.

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::*;

const KEY: &str = "limits.in_flight_size";

async fn with_budget(mib: usize) -> World {
    World::with(|config| {
        patient(config).set(KEY, mib * MIB).set("cache.memory_size", 16 * MIB).set("cache.disk_size", 0)
    })
    .await
}

async fn upload(world: &World, host: u8, stated: usize, body: &str) -> TcpStream {
    let request = format!("POST /proxy HTTP/1.1\r\nhost: a\r\ncontent-length: {stated}\r\n\r\n{body}");
    world.gateway.port().send_from(host, request.as_bytes()).await
}

/// Waits until the gateway holds this much of the replies that are arriving, in memory or on disk.
async fn until_taken(world: &World, bytes: usize) {
    let held = async || {
        world.gateway.limit(KEY, "used").await + world.gateway.limit("limits.spool_size", "used").await
    };
    eventually("the replies are taken", async || held().await >= bytes as u64).await;
}

async fn assert_others_are_served(world: &World) {
    world.fetch("/a").buy().await.assert_status(200);
    world.fetch("/a").await.assert_status(200);
    let large = json!("x".repeat(MIB));
    assert_eq!(world.submit("/echo", large.clone()).buy().await.data(), large);
}

#[tokio::test]
async fn unfinished_uploads_give_way_to_other_callers() {
    let (world, body) = (with_budget(32).await, " ".repeat(4 * MIB - 1));
    let mut uploads = Vec::new();
    for count in 1..=6 {
        uploads.push(upload(&world, 2, 4 * MIB, &body).await);
        until_taken(&world, count * body.len()).await;
    }
    let answer_to = async |mut upload: TcpStream| {
        let mut answer = String::new();
        upload.read_to_string(&mut answer).await.unwrap();
        assert!(
            answer.starts_with("HTTP/1.1 503") && answer.contains("retry-after") && answer.contains(KEY),
            "{answer}"
        );
    };
    answer_to(upload(&world, 2, 4 * MIB, &body).await).await;
    assert_others_are_served(&world).await;
    answer_to(uploads.remove(0)).await;
}

#[tokio::test]
async fn a_cache_hit_is_served_while_paid_work_fills_the_budget() {
    let world = World::with(|config| patient(config).set(KEY, "256KiB")).await;
    world.fetch("/hit").buy().await.assert_status(200);
    let (greedy, other) = (world.gateway.bearer("1").await, world.gateway.bearer("1").await);
    let fetch = |bearer: &str, n| world.fetch(&format!("/{n}")).header("authorization", bearer);
    world.upstream.hold();
    let mut running: Vec<_> = (0..6).map(|n| fetch(&greedy, n).spawn()).collect();
    world.upstream.until_called(1 + 6).await;
    fetch(&greedy, 6).await.assert_limit(KEY);
    running.extend((7..9).map(|n| fetch(&other, n).spawn()));
    world.upstream.until_called(1 + 8).await;
    fetch(&other, 9).await.assert_limit(KEY);
    world.fetch("/hit").await.assert_status(200);
    world.upstream.release();
    for call in running {
        call.await.unwrap().unwrap().assert_status(200);
    }
}

#[tokio::test]
async fn reads_whose_upstream_stalls_leave_room_for_others() {
    let (world, start) = (with_budget(32).await, &*"x".repeat(32 * MIB / 10).leak());
    let (bearer, mut stalled) = (world.gateway.bearer("1").await, Vec::new());
    for n in 0..8 {
        let tap = world.upstream.tap(&format!("/{n}"));
        tap.write(start);
        stalled.push((tap, world.fetch(&format!("/{n}")).header("authorization", &bearer).spawn()));
    }
    until_taken(&world, 8 * start.len()).await;
    assert_others_are_served(&world).await;
}

#[tokio::test]
async fn every_write_that_is_sent_is_read_at_its_upstreams_pace_and_answered() {
    let (world, reply) = (with_budget(2).await, &*"x".repeat(MIB / 2).leak());
    let (bearer, mut writes) = (world.gateway.bearer("1").await, Vec::new());
    for n in 0..30 {
        let tap = world.upstream.tap(&format!("/{n}"));
        writes.push((tap, world.submit(&format!("/{n}"), json!(n)).header("authorization", &bearer).spawn()));
    }
    world.upstream.until_called(30).await;
    writes.iter().for_each(|(tap, _)| tap.write(reply));
    // No reply has ended, so none has made room for another.
    until_taken(&world, 30 * reply.len()).await;
    for (tap, write) in writes {
        drop(tap);
        assert!(write.await.unwrap().unwrap().data() == reply);
    }
}

#[tokio::test]
async fn bodies_of_two_million_members_whose_callers_hang_up_stay_within_the_budgets() {
    let world = with_budget(32).await;
    let before = world.gateway.process().peak_memory();
    let members = r#""":0,"#.repeat(2_000_000);
    let body = format!(
        r#"{{"target_url":"{}","method":"POST","body":{{{members}"":0}}}}"#,
        world.upstream.url("/a")
    );
    world.gateway.post("/proxy", body.clone()).await.assert_status(402);
    for _ in 0..12 {
        drop(upload(&world, 2, body.len(), &body).await);
    }
    eventually("all is let go", async || world.gateway.limit(KEY, "used").await == 0).await;
    world.gateway.process().assert_within_budgets(before, 48);
}

#[tokio::test]
async fn replies_that_are_not_read_wait_on_disk_and_are_whole_when_they_are() {
    let world = with_budget(16).await;
    let (bearer, before) = (world.gateway.bearer("1").await, world.gateway.process().peak_memory());
    let mut unread = Vec::new();
    for n in 0..24 {
        let call = world.fetch(&format!("/bytes/{}?{n}", 8 * MIB)).header("authorization", &bearer);
        unread.push([call.header("x-stream", "true"), call.verbose(), call][n % 3].open().await);
    }
    world.fetch("/a").buy().await.assert_status(200);
    eventually("they leave memory", async || world.gateway.limit(KEY, "used").await == 0).await;
    world.gateway.process().assert_within_budgets(before, 32);
    for download in unread.into_iter().take(3) {
        let (body, is_whole) = download.rest().await;
        assert!(is_whole && body.contains(&"x".repeat(8 * MIB)), "{} bytes came", body.len());
    }
    eventually("their files are gone", async || world.gateway.limit("limits.spool_size", "used").await == 0)
        .await;
}

#[tokio::test]
async fn one_payers_unfinished_replies_overfill_the_spool_and_another_is_served() {
    const SPOOL: &str = "limits.spool_size";
    let world = World::with(|config| patient(config).set(KEY, 2 * MIB).set(SPOOL, 4 * MIB)).await;
    let (bearer, start) = (world.gateway.bearer("1").await, &*"x".repeat(MIB).leak());
    let write = |n: usize| world.submit(&format!("/{n}"), json!(n)).header("authorization", &bearer);
    let taps: Vec<_> = (0..12).map(|n| world.upstream.tap(&format!("/{n}"))).collect();
    let _writes: Vec<_> = (0..12).map(|n| write(n).spawn()).collect();
    world.upstream.until_called(12).await;
    taps.iter().for_each(|tap| tap.write(start));
    eventually("the spool is full", async || world.gateway.limit(SPOOL, "used").await > 4 * MIB as u64).await;
    write(12).await.assert_limit(SPOOL);
    world.fetch("/a").buy().await.assert_status(200);
}

#[tokio::test]
async fn large_requests_that_wait_unpaid_for_anothers_run_give_way() {
    let world = with_budget(32).await;
    let _tap = world.upstream.tap("/held");
    let _paid = world.fetch("/held").signed_by(&Payer::random()).await.spawn();
    world.upstream.until_called(1).await;
    let request = json!({"target_url": world.upstream.url("/held")}).to_string();
    let (body, mut waiting) = (request + &" ".repeat(4 * MIB - 16 * 1024), Vec::new());
    for count in 1..=6 {
        waiting.push(upload(&world, 2, body.len(), &body).await);
        until_taken(&world, count * body.len()).await;
    }
    outlast(0).await;
    assert_others_are_served(&world).await;
}

#[tokio::test]
async fn selections_from_stored_replies_wait_within_the_budget_and_another_address_is_served() {
    let world = with_budget(16).await;
    let document = json!({"a": "x".repeat(2 * MIB), "b": 1}).to_string();
    world.upstream.answer("/large", 200, &[("content-type", "application/json")], document);
    let select = json!({"target_url": world.upstream.url("/large"), "select": ["/b"]});
    assert_eq!(world.gateway.proxy(select.clone()).buy().await.data(), json!({"b": 1}));
    let greedy = world.gateway.at_address(2).proxy(select.clone());
    let line: Vec<_> = (0..300).map(|_| greedy.spawn()).collect();
    eventually("they wait", async || world.gateway.limit(KEY, "used").await > 0).await;
    assert!(world.gateway.limit(KEY, "used").await < 5 * MIB as u64, "one reply is counted once");
    assert_eq!(world.gateway.proxy(select).await.data(), json!({"b": 1}));
    assert!(!line.iter().all(|call| call.is_finished()));
    line.iter().for_each(|call| call.abort());
    eventually("all is let go", async || world.gateway.limit(KEY, "used").await == 0).await;
}

#[tokio::test]
async fn a_redirect_that_is_large_only_before_decoding_holds_no_memory_during_the_next_hop() {
    let world = with_budget(32).await;
    let padded = [b"\x78\x9c\x03\0\0\0\0\x01".to_vec(), vec![0; 2 * MIB]].concat();
    world.upstream.answer("/moved", 302, &[("content-encoding", "deflate"), ("location", "/next")], padded);
    let next = world.upstream.tap("/next");
    let _call = world.fetch("/moved").signed_by(&Payer::random()).await.spawn();
    eventually("the redirect is followed", async || next.is_open()).await;
    assert!(world.gateway.limit(KEY, "used").await < MIB as u64);
}
