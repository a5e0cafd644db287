//! `tollmesh fetch` gives the upstream's own bytes, as they come.

use super::*;

#[tokio::test]
async fn a_saved_file_has_the_upstreams_bytes() {
    let world = World::start().await;
    let user = User::of(world.gateway.url());
    let files: [(&str, &'static [u8]); 5] = [
        ("application/json", b"{\"a\":1}\n"),
        ("application/json", b"null"),
        ("text/csv", b"\xef\xbb\xbfa,b\r\n"),
        ("text/plain; charset=iso-8859-1", b"caf\xe9"),
        ("text/plain", b""),
    ];
    for (number, (kind, bytes)) in files.into_iter().enumerate() {
        let path = format!("/{number}");
        world.upstream.answer(&path, 200, &[("content-type", kind)], bytes);
        // The second is the stored reply.
        for _ in 0..2 {
            user.succeed(&["fetch", "-o", "out", &world.upstream.url(&path)]).await;
            assert_eq!(std::fs::read(user.home.path().join("out")).unwrap(), bytes);
        }
    }
    world.assert_calls_and_charges(5, 5);
}

#[tokio::test]
async fn an_event_stream_is_printed_as_it_comes() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    for url in [&world.upstream.url("/events"), "/t/shop/events"] {
        let tap = world.upstream.tap_with("/events", &[("content-type", "text/event-stream")]);
        tap.write("data: 1\n\n");
        let mut fetch = Process::spawn(&mut user.command(&["fetch", url]));
        assert_eq!(fetch.first_line().await.as_deref(), Some("data: 1"));
        tap.write("data: 2\n\n");
        drop(tap);
        let ended = fetch.finish().await;
        assert_eq!((ended.status.code(), &*ended.stdout), (Some(0), "data: 1\n\ndata: 2\n\n"));
    }
}

#[tokio::test]
async fn a_long_download_shows_its_progress() {
    let world = World::start().await;
    let (user, tap) =
        (User::of(world.gateway.url()), world.upstream.tap_with("/file", &[("content-length", "10")]));
    tap.write("12345");
    let mut fetch = Process::spawn(&mut user.command(&["fetch", "-o", "out", &world.upstream.url("/file")]));
    eventually("it shows progress", async || fetch.stderr().contains("received 5 B of 10 B (50%)")).await;
    tap.write("67890");
    drop(tap);
    assert!(fetch.finish().await.status.success());
    assert_eq!(std::fs::read(user.home.path().join("out")).unwrap(), b"1234567890");
}

#[tokio::test]
async fn a_broken_download_fails_and_is_never_joined_to_other_bytes() {
    let world = World::start().await;
    let (user, tap) =
        (User::of(world.gateway.url()), world.upstream.tap_with("/file", &[("content-length", "12")]));
    tap.write("first\n");
    let mut fetch = Process::spawn(&mut user.command(&["fetch", &world.upstream.url("/file")]));
    fetch.first_line().await;
    world.upstream.answer("/file", 200, &[], "other\nbytes\n");
    drop(tap);
    let ended = fetch.finish().await;
    ended.assert_failed_with(&["other bytes", "paid $0.001"]);
    assert_eq!(ended.stdout, "first\n");
    world.assert_calls_and_charges(2, 1);
}

#[tokio::test]
async fn an_upstreams_own_402_or_503_is_an_answer_and_is_never_paid_or_repeated() {
    let world = World::start().await;
    let user = User::of(world.gateway.url());
    let key = user.succeed(&["balance", "buy", "1"]).await.stdout;
    let mut body = world.gateway.challenge().await;
    body["code"] = "settlement_pending".into();
    for (path, status, key) in [("/a", 402, ""), ("/b", 503, ""), ("/c", 402, &*key), ("/d", 503, &*key)] {
        world.upstream.answer(path, status, &[("content-type", "application/json")], body.to_string());
        let ended = user.succeed(&["fetch", "--balance-key", key, &world.upstream.url(path)]).await;
        assert!(ended.json() == body && ended.stderr.starts_with("paid $0.001"), "{ended:?}");
    }
    world.assert_calls_and_charges(4, 3);
    assert_eq!(world.facilitator.verifications(), 3);
}

#[tokio::test]
async fn the_balance_pays_for_a_call_that_has_an_authorization_of_its_own() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let key = user.succeed(&["balance", "buy", "1"]).await.stdout;
    let ended =
        user.run(&["fetch", "--balance-key", &key, "/t/shop/me", "-H", "Authorization: Bearer x"]).await;
    assert_eq!(ended.json()["authorization"], "Bearer x");
    assert_eq!(ended.stderr, "paid $0.001 from the balance\n");
    assert!(!format!("{:?}", world.upstream.last().headers).contains(key.trim()));
    world.assert_calls_and_charges(1, 1);
}
