//! A read that the upstream marks as private is its payer's alone.

use std::collections::BTreeSet;

use super::*;

const PRIVATE: (&str, &str) = ("cache-control", "private");
const MARKS: [(&str, &str); 4] =
    [PRIVATE, ("cache-control", "max-age=60, No-Store"), ("vary", "*"), ("set-cookie", "session=1")];

#[tokio::test]
async fn only_its_payer_gets_a_private_reply() {
    for network in Network::node_and_cluster().await {
        let balance = network.balance().await;
        for (way, (mark, number)) in
            WAYS.into_iter().flat_map(|way| MARKS.into_iter().zip(0..).map(move |mark| (way, mark)))
        {
            let path = format!("/token-{way:?}-{number}");
            answer_tokens(network.upstream(way), &path, mark);
            let read = || network.call(way, "GET", &path, "");
            let (ann, bob) = (Payer::random(), Payer::random());
            let anns_payment = network.payment(&ann).await;
            let anns = data(way, &read().paying(&anns_payment).await);

            for _each_gateway in 0..2 {
                read().await.assert_status(402);
            }
            assert_ne!(data(way, &read().paying(&network.payment(&bob).await).await), anns);
            let prepaid = data(way, &read().header("authorization", &balance).await);
            assert_ne!(prepaid, anns);
            assert_eq!(data(way, &read().header("authorization", &balance).await), prepaid);
            for payment in [network.payment(&ann).await, anns_payment] {
                assert_eq!(data(way, &read().paying(&payment).await), anns);
            }
            assert_eq!((network.upstream(way).calls_to(&path), network.charges_of(&ann)), (3, 1));
        }
    }
}

#[tokio::test]
async fn those_who_waited_for_a_read_that_proves_private_get_a_run_for_each_payer_or_the_challenge() {
    for network in Network::node_and_cluster().await {
        for way in WAYS {
            let (path, upstream) = (format!("/token-{way:?}"), network.upstream(way));
            answer_tokens(upstream, &path, PRIVATE);
            let read = || network.call(way, "GET", &path, "");
            let payers = [(); 3].map(|()| Payer::random());
            let mut calls = Vec::new();
            for payer in payers.iter().cycle().take(12) {
                calls.push(read().paying(&network.payment(payer).await));
            }
            upstream.hold();
            let before = network.calls_received().await;
            let mut waiting = vec![calls[0].spawn()];
            eventually("it is sent", async || upstream.calls_to(&path) == 1).await;
            waiting.extend(calls[1..].iter().map(Call::spawn));
            let unpaid = [read().spawn(), read().spawn()];
            network.until_received(before, 14).await;
            upstream.release();

            for reply in join_all(unpaid).await {
                reply.unwrap().unwrap().assert_status(402);
            }
            let replies = join_all(waiting)
                .await
                .into_iter()
                .map(|reply| data(way, &reply.unwrap().unwrap()).to_string());
            let tokens: Vec<String> = replies.collect();
            assert_eq!(tokens[..9], tokens[3..]);
            assert_eq!((BTreeSet::from_iter(&tokens).len(), upstream.calls_to(&path)), (3, 3));
            assert_eq!(payers.map(|payer| network.charges_of(&payer)), [1; 3]);
        }
    }
}

#[tokio::test]
async fn a_private_stream_is_live_for_its_payers_replicas_and_for_nobody_else() {
    for network in Network::node_and_cluster().await {
        for way in [Way::Stream, Way::Target] {
            let tap = network.upstream(way).tap_with("/events", &[PRIVATE]);
            let (read, payer) = (|| network.call(way, "GET", "/events", ""), Payer::random());
            tap.write("one ");
            let mut first = read().paying(&network.payment(&payer).await).open().await;
            assert_eq!(first.piece().await, "one ");
            let mut replicas = Vec::new();
            for _each_gateway in 0..2 {
                read().await.assert_status(402);
            }
            for _each_gateway in 0..2 {
                replicas.push(read().paying(&network.payment(&payer).await).open().await);
            }
            tap.write("two");
            drop(tap);
            for replica in replicas {
                assert_eq!(replica.rest().await, ("one two".into(), true));
            }
            assert_eq!((network.upstream(way).calls_to("/events"), network.charges_of(&payer)), (1, 1));
        }
    }
}

#[tokio::test]
async fn a_stranger_who_takes_up_anothers_paid_read_does_not_get_its_private_reply() {
    let (world, mut upstream, payer) = (World::start().await, Upstream::closed(), Payer::random());
    let (read, challenge) = (world.gateway.fetch(&upstream.url("/token")), world.gateway.challenge().await);
    read.paying(&payer.sign(&challenge)).await.assert_error(502, "upstream_unreachable");
    answer_tokens(&upstream, "/token", PRIVATE);
    upstream.open().await;

    read.send().await.assert_status(402);
    assert!(read.paying(&payer.sign(&challenge)).await.data()["token"].is_string());
    assert_eq!((upstream.calls(), world.facilitator.transfers().len()), (1, 1));
}

#[tokio::test]
async fn a_private_reply_stays_private_through_a_restart_and_a_crash() {
    let mut network = Network::node().await;
    answer_tokens(&network.open, "/token", PRIVATE);
    let payer = Payer::random();
    let first =
        network.call(Way::Proxy, "GET", "/token", "").paying(&network.payment(&payer).await).await.data();
    network.gateways[0].stop().await;
    network.gateways[0].start().await;
    network.call(Way::Proxy, "GET", "/token", "").await.assert_status(402);
    assert_eq!(
        network.call(Way::Proxy, "GET", "/token", "").paying(&network.payment(&payer).await).await.data(),
        first
    );

    network.gateways[0].crash_and_restart().await;
    network.call(Way::Proxy, "GET", "/token", "").await.assert_status(402);
    network
        .call(Way::Proxy, "GET", "/token", "")
        .paying(&network.payment(&payer).await)
        .await
        .assert_status(200);
    assert_eq!(network.charges_of(&payer), 1);
}

#[tokio::test]
async fn a_reply_that_a_node_fetched_is_private_too() {
    let mesh = Mesh::start(1).await;
    for (path, form) in [("/whole", "x-verbose"), ("/streamed", "x-stream")] {
        answer_tokens(&mesh.upstream, path, ("set-cookie", "session=1"));
        let read = mesh.gateway.fetch(&mesh.upstream.url(path)).header(form, "true");
        read.buy().await.assert_status(200);
        read.await.assert_status(402);
    }
    assert_eq!(mesh.earned(&mesh.nodes[0]).await, 2 * PRICE * 8 / 10);
}
