//! Redirects.

use http::Method;
use serde_json::json;
use tollmesh_tests::*;

#[tokio::test]
async fn five_redirects_are_followed_for_one_price_and_a_sixth_is_not() {
    let world = World::start().await;
    assert_eq!(world.fetch("/hops/5").buy().await.data()["target"], "/hops/0");
    world.assert_calls_and_charges(6, 1);

    assert_eq!(world.fetch("/hops/6").buy().await.json()["status"], 302);
    world.assert_calls_and_charges(12, 2);
}

#[tokio::test]
async fn a_redirect_to_a_forbidden_or_senseless_place_is_returned_unfollowed() {
    let (world, other) = (World::start().await, Upstream::start().await);
    for (location, calls) in [other.url("/file").replace("http:", "ftp:"), "http://[".into()].iter().zip(1..)
    {
        world.upstream.answer(&format!("/{calls}"), 302, &[("location", location)], "");
        let reply = world.fetch(&format!("/{calls}")).verbose().buy().await.assert_status(200).json();
        assert_eq!((&reply["status"], &reply["headers"]["location"]), (&json!(302), &json!(location)));
        world.assert_calls_and_charges(calls, calls);
    }
    assert_eq!((other.calls(), other.open_connections()), (0, 0));
}

#[tokio::test]
async fn only_plain_headers_follow_a_redirect_to_another_origin() {
    let (world, other) = (World::start().await, Upstream::start().await);
    world.upstream.answer("/start", 302, &[("location", "/same")], "");
    world.upstream.answer("/same", 307, &[("location", &other.url("/other"))], "");
    let plain = [("accept", "a/b"), ("accept-language", "fr"), ("user-agent", "me"), ("x-request-id", "1")];
    let private = [("authorization", "Bearer s"), ("cookie", "id=1"), ("x-api-key", "s"), ("x-custom", "s")];
    let headers: serde_json::Value = plain.into_iter().chain(private).collect();
    assert_eq!(world.request("/start", json!({"headers": headers})).buy().await.data()["target"], "/other");

    let (same, other) = (world.upstream.last(), other.last());
    for (name, value) in plain {
        assert_eq!((same.header(name), other.header(name)), (Some(value), Some(value)), "{name}");
    }
    for (name, value) in private {
        assert_eq!((same.header(name), other.header(name)), (Some(value), None), "{name}");
    }
}

#[tokio::test]
async fn a_303_turns_a_write_into_a_read_and_a_307_keeps_it() {
    let world = World::start().await;
    for (status, method, body) in [(303, Method::GET, ""), (307, Method::POST, "order")] {
        world.upstream.answer(&format!("/{status}"), status, &[("location", "/next")], "");
        assert_eq!(world.submit(&format!("/{status}"), json!("order")).buy().await.data()["target"], "/next");
        let last = world.upstream.last();
        assert_eq!((last.method, last.body), (method, body.into()));
    }
    world.assert_calls_and_charges(4, 2);
}

#[tokio::test]
async fn a_write_is_not_sent_again_because_its_redirect_led_nowhere() {
    let payer = Payer::random();
    let (world, nowhere) = (World::start().await, Upstream::closed());
    world.upstream.answer("/order", 303, &[("location", &nowhere.url("/receipt"))], "");
    let call = world.submit("/order", json!(1));
    let first = call.buy_as(&payer).await;
    assert_eq!(call.buy_as(&payer).await.body, first.body);
    world.assert_calls_and_charges(1, 1);
}
