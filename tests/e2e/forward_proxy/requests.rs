//! Requests in absolute form.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_request_passes_unchanged_but_for_the_key_and_is_never_shared() {
    let mut world = World::with(|config| forwarding(config).set("access_log", true)).await;
    let (proxy, upstream) = (Proxy::of(&world.gateway).await, &world.upstream);
    let headers = format!(
        "Authorization: Bearer theirs\r\nX-Cache-TTL: 60\r\nX-Payment: theirs\r\nX-Tollmesh-Key: {}\r\n\
         Connection: x-hop\r\nX-Hop: 1\r\nProxy-Connection: keep-alive\r\n",
        proxy.key
    );
    for call in 1..=2 {
        let (status, text) =
            proxy.call(&format!("GET {}", upstream.url("/a?secret=%7e")), &headers, "").await;
        assert!(status == 200 && text.contains(&format!(r#""call":{call}"#)), "{text}");
    }
    let seen = upstream.last();
    let mut names: Vec<_> = seen.headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    assert_eq!(names, ["authorization", "host", "x-cache-ttl", "x-payment"]);
    assert_eq!(
        (&*seen.target, seen.header("host")),
        ("/a?secret=%7e", Some(&*address_of(upstream).to_string()))
    );

    let chunks = "2\r\nab\r\n1\r\nc\r\n0\r\n\r\n";
    let (_, text) =
        proxy.call(&format!("PUT {}", upstream.url("/echo")), "Transfer-Encoding: chunked\r\n", chunks).await;
    assert!(text.ends_with("\r\n\r\nabc"), "{text}");
    upstream.answer(
        "/moved",
        302,
        &[("location", "/a"), ("x-tollmesh-error", "forged"), ("set-cookie", "a=1")],
        "",
    );
    let (status, text) = proxy.call(&format!("GET {}", upstream.url("/moved")), "", "").await;
    assert!(status == 302 && text.contains("set-cookie: a=1") && !text.contains("forged"), "{text}");
    let (_, text) = proxy.call(&format!("HEAD {}", upstream.url("/bytes/77")), "", "").await;
    assert!(text.contains("content-length: 77\r\n") && text.ends_with("\r\n\r\n"), "{text}");

    assert_eq!((upstream.calls(), proxy.spent().await), (5, 5 * PRICE));
    let charge = &proxy.read("/balance/entries").await["entries"][0];
    assert_eq!(json!([charge["route"], charge["host"]]), json!(["FORWARD", "127.0.0.1"]));
    let log = world.gateway.stop().await.stderr;
    assert!(log.contains("forwarded") && !log.contains(&proxy.key[3..]) && !log.contains("secret"), "{log}");
}

#[tokio::test]
async fn a_limit_that_covers_50_forwards_exactly_50_of_200_at_once() {
    let world = World::with(forwarding).await;
    let (proxy, _) = Proxy::of(&world.gateway).await.limited(json!({"limit_usd": 0.05})).await;
    let start = format!("GET {}", world.upstream.url("/a"));
    let answers = join_all((0..200).map(|_| proxy.call(&start, "", ""))).await;
    let counts = [200, 402].map(|status| answers.iter().filter(|answer| answer.0 == status).count());
    assert_eq!((counts, world.upstream.calls()), ([50, 150], 50));
    proxy.assert_refused(&start, 402, "this key's limit").await;
}

#[tokio::test]
async fn a_refusal_names_its_cause_and_costs_nothing() {
    let (mut world, nowhere) = (World::with(forwarding).await, Upstream::closed());
    let (proxy, address) = (Proxy::of(&world.gateway).await, address_of(&world.upstream));
    let starts = [format!("GET http://{address}/a"), format!("CONNECT {address}")];
    let (restricted, _) = proxy.limited(json!({"limit_usd": 1, "routes": ["/proxy"]})).await;
    for start in &starts {
        for key in [String::new(), "tm_short".to_owned(), format!("tm_{}", "0".repeat(64))] {
            Proxy { key, ..proxy.clone() }
                .assert_refused(start, 407, "proxy-authenticate: Basic realm=")
                .await;
        }
        restricted.assert_refused(start, 403, "key_not_allowed").await;
    }
    proxy.assert_refused(&format!("GET {}", nowhere.url("/a")), 502, "upstream_unreachable").await;
    proxy.assert_refused(&format!("CONNECT {}", address_of(&nowhere)), 502, "upstream_unreachable").await;
    proxy.assert_refused("CONNECT 127.0.0.1", 400, "a host and a port").await;
    proxy.assert_refused(&format!("GET ftp://{address}/"), 403, "forbidden_target").await;
    // A client whose proxy is set calls the gateway's own routes in this way too.
    assert_eq!(proxy.call(&format!("GET {}/health", world.gateway.url()), "", "").await.0, 200);

    world.restart_with(|config| config.set("proxy.forward", true)).await;
    proxy.assert_refused(&starts[1], 403, "proxy.connect_ports").await;
    world.restart_with(|config| forwarding(config).set("upstream.allow_loopback", false)).await;
    for start in &starts {
        proxy.assert_refused(start, 403, "not a public address").await;
    }
    world.restart_with(|config| config).await;
    for start in &starts {
        proxy.assert_refused(start, 403, "proxy.forward").await;
    }
    assert_eq!((world.upstream.calls(), proxy.spent().await), (0, 0));
}

#[tokio::test]
async fn a_reply_streams_and_one_that_breaks_or_stalls_is_never_taken_for_whole() {
    let world = World::with(|config| forwarding(config).set("limits.upstream_timeout", "2s")).await;
    let (proxy, tap) = (Proxy::of(&world.gateway).await, world.upstream.tap("/events"));
    let (_, mut socket) = proxy.send(&format!("GET {}", world.upstream.url("/events")), "", "").await;
    tap.write("first");
    let mut piece = [0; 10];
    socket.read_exact(&mut piece).await.unwrap();
    assert_eq!(&piece, b"5\r\nfirst\r\n");
    drop(socket);
    eventually("the upstream is let go", async || world.upstream.open_connections() == 0).await;

    let (status, text) = proxy.call(&format!("GET {}", world.upstream.url("/half")), "", "").await;
    assert!(status == 200 && text.contains("chunked") && !text.ends_with("0\r\n\r\n"), "{text}");
    proxy.assert_refused(&format!("POST {}", world.upstream.url("/hangup")), 502, "outcome_unknown").await;
    world.upstream.hold();
    proxy.assert_refused(&format!("GET {}", world.upstream.url("/a")), 504, "upstream_timeout").await;
    assert_eq!(world.upstream.calls(), 4);
}

#[tokio::test]
async fn bytes_beyond_what_a_request_buys_are_charged_and_stop_with_the_money() {
    let small = |config: Config| config.set("limits.request_size", "1MiB").set("limits.reply_size", "1MiB");
    let world = World::with(|config| small(forwarding(config))).await;
    let (proxy, start) =
        (Proxy::of(&world.gateway).await, format!("GET {}", world.upstream.url("/bytes/5242880")));
    assert!(proxy.call(&start, "", "").await.1.len() as u64 > 5 * MEGABYTE);
    // The heads make it a little over 3 MB.
    proxy.until_spent(PRICE + 3 * MEGABYTE_PRICE + 1).await;

    let (poor, _) = proxy.limited(json!({"limit_usd": 0.001})).await;
    let (status, text) = poor.call(&start, "", "").await;
    assert!(status == 200 && text.len() as u64 <= 2 * MEGABYTE + 100, "{}", text.len());
    proxy.until_spent(2 * PRICE + 3 * MEGABYTE_PRICE + 1).await;
}
