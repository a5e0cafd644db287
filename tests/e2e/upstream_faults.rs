//! Upstreams that break: a read runs again for free, and a write never does.

use std::time::Duration;

use async_compression::tokio::write::GzipEncoder;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tollmesh_tests::*;

const TRANSPORTS: [Transport; 3] = [Transport::Plain, Transport::Tls, Transport::Http2];

#[tokio::test]
async fn a_read_that_is_cut_off_fails_and_its_repeat_is_free_and_whole() {
    for transport in TRANSPORTS {
        let world = World::over(transport, |config| config).await;
        world.fetch("/half").buy().await.assert_error(502, "upstream_failed");
        world.upstream.answer("/half", 200, &[], r#"{"items": [1, 2, 3]}"#);
        assert_eq!(world.fetch("/half").await.data(), json!({"items": [1, 2, 3]}));
        world.assert_calls_and_charges(2, 1);
    }
}

#[tokio::test]
async fn a_write_with_no_whole_answer_is_outcome_unknown_and_is_never_sent_again() {
    let payer = Payer::random();
    for transport in TRANSPORTS {
        let world = World::over(transport, |config| config).await;
        // Leaves a pooled connection, on which a careless client would retry.
        world.fetch("/a").buy().await.assert_status(200);
        for path in ["/hangup", "/half"] {
            let call = world.submit(path, json!(1)).ttl(0);
            let first = call.signed_by(&payer).await;
            for repeat in [first.clone(), first, call.signed_by(&payer).await] {
                repeat.await.assert_error(502, "outcome_unknown");
            }
        }
        world.assert_calls_and_charges(3, 3);
    }
}

#[tokio::test]
async fn a_reply_that_never_ends_fails_at_the_deadline_and_its_connection_is_closed() {
    let world = World::with(|config| config.set("limits.upstream_timeout", "3s")).await;
    let (read, write) = (world.fetch("/endless"), world.submit("/endless", json!(1)));
    let (read, write) = tokio::join!(read.buy(), write.buy());
    read.assert_error(504, "upstream_timeout");
    write.assert_error(502, "outcome_unknown");
    eventually("the connections close", async || world.upstream.open_connections() == 0).await;
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn neither_a_write_nor_a_read_fails_on_a_connection_that_was_dropped_while_idle() {
    let world = World::start().await;
    world.upstream.reset_connections_idle_for(Duration::from_millis(1500));
    world.fetch("/a").buy().await.assert_status(200);
    outlast(2).await;
    world.submit("/order", json!(1)).buy().await.assert_status(200);
    outlast(2).await;
    world.fetch("/b").buy().await.assert_status(200);
    world.assert_calls_and_charges(3, 3);
}

#[tokio::test]
async fn a_write_to_a_closed_port_stays_paid_until_the_port_opens() {
    let payer = Payer::random();
    let (mut world, mut late) = (World::start().await, Upstream::closed());
    let order = |world: &World, url: &str| world.gateway.submit(url, json!(1));
    let url = late.url("/order");
    order(&world, &url).buy_as(&payer).await.assert_error(502, "upstream_unreachable");
    order(&world, &url).buy_as(&payer).await.assert_error(502, "upstream_unreachable");
    assert_eq!(world.gateway.stats().await["paid_keys"], 1);

    world.gateway.crash_and_restart().await;
    late.open().await;
    assert_eq!(order(&world, &url).buy_as(&payer).await.data()["call"], 1);
    assert_eq!((late.calls(), world.facilitator.settle_calls()), (1, 1));
    assert_eq!(world.gateway.stats().await["paid_keys"], 0);
}

/// 1 GiB of zeros. Once the window is all zeros, each further MiB compresses alike, so one is repeated.
async fn gzip_bomb() -> Vec<u8> {
    const CRC32_OF_IT_ALL: u32 = 0x5b64_c2b0;
    let mut encoder = GzipEncoder::new(Vec::new());
    let mut pieces = Vec::new();
    for _ in 0..2 {
        encoder.write_all(&vec![0; 1 << 20]).await.unwrap();
        encoder.flush().await.unwrap();
        pieces.push(std::mem::take(encoder.get_mut()));
    }
    let end = [&[3, 0][..], &CRC32_OF_IT_ALL.to_le_bytes(), &(1u32 << 30).to_le_bytes()].concat();
    [pieces[0].clone(), pieces[1].repeat(1023), end].concat()
}

/// 1 GiB of zeros, as 8,192 run-length blocks of 128 KiB (RFC 8878, section 3.1.1.2).
fn zstd_bomb() -> Vec<u8> {
    [&[0x28, 0xb5, 0x2f, 0xfd, 0, 0x38][..], &[2, 0, 0x10, 0].repeat(8191), &[3, 0, 0x10, 0]].concat()
}

#[tokio::test]
async fn a_small_reply_that_inflates_to_a_gibibyte_is_refused_in_bounded_memory() {
    let world = World::start().await;
    for (coding, bomb) in [("gzip", gzip_bomb().await), ("zstd", zstd_bomb())] {
        assert!(bomb.len() < 2 << 20);
        world.upstream.answer(&format!("/{coding}"), 200, &[("content-encoding", coding)], bomb);
        world.fetch(&format!("/{coding}")).buy().await.assert_error(502, "reply_too_large");
    }
    let peak = world.gateway.process().peak_memory();
    assert!(peak < 400 << 20, "the gateway held {peak} bytes");
    world.fetch("/a").buy().await.assert_status(200);
}

#[tokio::test]
async fn a_compressed_reply_that_stops_short_comes_as_it_is_and_not_half_decoded() {
    let world = World::start().await;
    let mut encoder = GzipEncoder::new(Vec::new());
    encoder.write_all(b"the first half").await.unwrap();
    encoder.flush().await.unwrap();
    let half = encoder.into_inner();
    world.upstream.answer("/a", 200, &[("content-encoding", "gzip")], half.clone());
    let reply = world.fetch("/a").verbose().buy().await;
    assert_eq!(reply.data(), BASE64_STANDARD.encode(half));
    assert_eq!(reply.json()["headers"]["content-encoding"], "gzip");
}
