//! Uploads and downloads that are larger than every limit on a body.

use std::process::Command;

use http::Method;
use tempfile::TempDir;
use tollmesh_tests::*;

use super::nginx::Nginx;
use super::{CENT, Seller, api, buy_key, spent};

#[tokio::test]
async fn a_large_file_goes_up_to_nginx_and_down_again_in_constant_memory() {
    let (home, megabytes) = (TempDir::new().unwrap(), size("TOLLMESH_TEST_BODY_MEGABYTES", 200) as u64);
    let nginx = Nginx::start(&home, "root .; dav_methods PUT; client_max_body_size 0;").await;
    let seller = Seller::start(&home, &nginx.port.url(), &[]).await;
    let key = buy_key(&seller.gateway).await;
    let before = seller.process.peak_memory();

    let script = format!(
        r#"set -e; head -c {megabytes}M /dev/urandom >sent
        curl -fsS -H "$1" -T sent "$0/stated"; cmp sent stated; rm stated
        curl -fsS -H "$1" -T - "$0/chunked" <sent
        curl -fsS -H "$1" "$0/chunked" | cmp sent -"#
    );
    let arguments = [script, format!("{}/t/api", seller.gateway.url()), format!("x-api-key: {key}")];
    let ended = run(Command::new("sh").arg("-c").args(arguments).current_dir(home.path())).await;
    assert!(ended.status.success(), "{}{}", ended.stdout, ended.stderr);
    let growth = seller.process.peak_memory() - before;
    println!("{megabytes} MiB each way: a peak of {before} bytes grew by {growth}");
    assert!(growth < 40 << 20);
    assert_eq!(spent(&seller.gateway, &key).await, 3 * CENT);
}

#[tokio::test]
async fn a_large_upload_is_sent_once_it_is_paid_for_and_only_that_upload_gets_its_reply_again() {
    let (world, body) = (api(|config| config).await, vec![b'x'; 12 << 20]);
    let call = world.gateway.post("/t/api/upload", body.clone()).signed_by(&Payer::random()).await;
    assert_eq!(world.upstream.calls(), 0);
    for _ in 0..2 {
        assert_eq!(call.send().await.assert_status(200).json()["call"], 1);
    }
    assert!(world.upstream.last().body == body);
    for other in [vec![b'y'; 12 << 20], Vec::new()] {
        call.clone().body(other).await.challenge();
    }
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_reply_that_was_too_long_to_keep_is_not_sent_twice_for_one_payment() {
    let world = api(|config| config).await;
    world.upstream.answer("/v1/large", 200, &[], vec![b'x'; 9 << 20]);
    for method in [Method::GET, Method::POST] {
        let call = world.gateway.call(method, "/t/api/large").signed_by(&Payer::random()).await;
        assert_eq!(call.send().await.assert_status(200).body.len(), 9 << 20);
        call.send().await.assert_error(410, "reply_not_kept");
    }
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_method_override_deep_in_an_upload_never_reaches_the_upstream() {
    let (world, payer) = (api(|config| config.set("targets.api.method", "POST")).await, Payer::random());
    let call = world.gateway.post("/t/api/form", format!("a={}&_method=DELETE", "x".repeat(2 << 20)));
    let call = call.header("content-type", "application/x-www-form-urlencoded");
    assert!(call.buy_as(&payer).await.assert_error(400, "invalid_request").contains("_method"));
    assert!(world.upstream.log().iter().all(|seen| seen.body.is_empty()));
    assert_eq!(world.gateway.credit(&payer.address()).await, CENT);
}

#[tokio::test]
async fn a_relayed_reply_never_shows_the_credential() {
    const SECRET: &str = "sk-the-operators-secret";
    let world = api(|config| config.set("targets.api.credential", SECRET)).await;
    let tap = world.upstream.tap_with("/v1/echo", &[("x-echo", SECRET), ("set-cookie", "session=1")]);
    tap.write("key=sk-the-oper");
    tap.write("ators-secret; sk-the");
    drop(tap);
    let reply = world
        .gateway
        .get("/t/api/echo")
        .header("range", "bytes=0-5")
        .header("accept-encoding", "gzip")
        .buy()
        .await;
    assert_eq!(reply.text(), format!("key={}; sk-the", "*".repeat(SECRET.len())));
    assert_eq!((reply.header("x-echo"), reply.header("set-cookie")), (None, None));
    let seen = world.upstream.last();
    assert_eq!((seen.header("range"), seen.header("accept-encoding")), (None, None));
}

#[tokio::test]
async fn a_free_relayed_stream_lasts_for_as_long_as_its_caller_reads() {
    let world = api(|config| config.set("targets.api.price", 0)).await;
    let tap = world.upstream.tap("/v1/feed");
    tap.write("one");
    let mut feed = world.gateway.get("/t/api/feed").open().await;
    assert_eq!(feed.piece().await, "one");
    outlast(2).await;
    tap.write("two");
    assert_eq!(feed.piece().await, "two");
    drop(feed);
    eventually("the upstream is hung up on", async || world.upstream.open_connections() == 0).await;
}
