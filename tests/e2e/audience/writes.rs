//! A write's reply is its payer's alone, and one payer's replicas still make one write.

use std::time::Duration;

use super::*;

#[tokio::test]
async fn two_payers_of_one_order_make_two_orders_and_a_stranger_gets_neither() {
    for network in Network::node_and_cluster().await {
        for (way, key) in WAYS.into_iter().flat_map(|way| [(way, None), (way, Some("the same key"))]) {
            let path = format!("/order-{way:?}-{}", key.is_some());
            let order = || {
                let call = network.call(way, "POST", &path, "one pizza");
                key.map_or(call.clone(), |key| call.header("idempotency-key", key))
            };
            let (ann, bob, balance) = (Payer::random(), Payer::random(), network.balance().await);
            let anns_payment = network.payment(&ann).await;
            let anns = data(way, &order().paying(&anns_payment).await);
            let bobs = data(way, &order().paying(&network.payment(&bob).await).await);
            let prepaid = data(way, &order().header("authorization", &balance).await);
            assert!(anns != bobs && bobs != prepaid && anns != prepaid);

            order().await.assert_status(402);
            let again = order().paying(&network.payment(&ann).await).await;
            assert_eq!((data(way, &again), again.receipt()), (anns.clone(), None));
            let retry = order().paying(&anns_payment).await;
            assert_eq!((data(way, &retry), retry.receipt().is_some()), (anns, true));
            assert_eq!(data(way, &order().header("authorization", &balance).await), prepaid);
            assert_eq!(network.upstream(way).calls_to(&path), 3);
            assert_eq!([&ann, &bob].map(|payer| network.charges_of(payer)), [1, 1]);
        }
    }
}

#[tokio::test]
async fn a_used_forged_or_expired_payment_proves_no_wallet() {
    for network in Network::node_and_cluster().await {
        // Neither would a facilitator that approves of anything.
        network.facilitator.verify_anything();
        network.facilitator.forgive_duplicates();
        let (ann, challenge) = (Payer::random(), network.gateway().challenge().await);
        let on_the_chain = ann.sign(&challenge);
        network.call(Way::Proxy, "GET", "/other", "").paying(&on_the_chain).await.assert_status(200);
        let mut forged = Payer::random().sign(&challenge);
        forged.0["payload"]["authorization"]["from"] = json!(ann.address());
        let expired = ann.sign_changed(&challenge, json!({"validBefore": (unix_time() - 1).to_string()}));

        for way in WAYS {
            let order = || network.call(way, "POST", &format!("/order-{way:?}"), "");
            let anns = order().paying(&ann.sign(&challenge)).await;
            for payment in [&on_the_chain, &expired] {
                order().paying(payment).await.assert_status(402);
            }
            anns.assert_status(200);
            order().paying(&forged).await.assert_error(503, "payments_unavailable");
        }
        assert_eq!(network.charges_of(&ann), 4);
    }
}

#[tokio::test]
async fn one_wallets_replicas_join_a_write_that_is_settling_under_way_or_done() {
    for network in Network::node_and_cluster().await {
        for way in WAYS {
            let (payer, path, upstream) = (Payer::random(), format!("/order-{way:?}"), network.upstream(way));
            let mut replicas = Vec::new();
            let mut add_replicas = async |count| {
                let mut calls = Vec::new();
                for _ in 0..count {
                    let call = network.call(way, "POST", &path, "");
                    calls.push(call.paying(&payer.sign(&call.send().await.challenge())));
                }
                let before = network.calls_received().await;
                replicas.extend(calls.iter().map(Call::spawn));
                network.until_received(before, count).await;
            };
            let settle_calls = network.facilitator.settle_calls();
            network.facilitator.on_settle(Settle::Hold);
            upstream.hold();
            add_replicas(4).await;
            eventually("it is settling", async || network.facilitator.settle_calls() > settle_calls).await;
            add_replicas(3).await;
            network.facilitator.on_settle(Settle::Land);
            eventually("it is sent", async || upstream.calls_to(&path) == 1).await;
            add_replicas(3).await;
            upstream.release();
            add_replicas(3).await;

            let replies: Vec<Reply> =
                join_all(replicas).await.into_iter().map(|reply| reply.unwrap().unwrap()).collect();
            assert!(replies.iter().all(|reply| reply.assert_status(200).body == replies[0].body));
            assert_eq!((replies.len(), upstream.calls_to(&path)), (REPLICAS, 1));
            assert_eq!(
                (network.charges_of(&payer), network.facilitator.settle_calls()),
                (1, settle_calls + 1)
            );
        }
    }
}

#[tokio::test]
async fn a_challenged_replica_has_time_to_pay_even_at_a_ttl_of_zero() {
    for network in Network::node_and_cluster().await {
        for way in WAYS {
            let (payer, upstream) = (Payer::random(), network.upstream(way));
            let (first, late, calls) = within(Duration::from_secs(5), async |attempt| {
                let path = format!("/order-{way:?}-{attempt}");
                let order = || network.call(way, "POST", &path, "").ttl(0);
                let payment = network.payment(&payer).await;
                upstream.hold();
                let first = order().paying(&payment).spawn();
                eventually("it is sent", async || upstream.calls_to(&path) == 1).await;
                let payment = payer.sign(&order().await.challenge());
                upstream.release();
                let first = first.await.unwrap().unwrap();
                tokio::time::sleep(Duration::from_millis(300)).await;
                (first, order().paying(&payment).await, upstream.calls_to(&path))
            })
            .await;
            assert_eq!((data(way, &late), calls), (data(way, &first), 1));

            // A lone client that sends one after the other means each of them.
            let path = format!("/alone-{way:?}");
            for _ in 0..3 {
                let order = network.call(way, "POST", &path, "").ttl(0);
                order.paying(&payer.sign(&order.send().await.challenge())).await.assert_status(200);
            }
            assert_eq!(upstream.calls_to(&path), 3);
        }
    }
}

#[tokio::test]
async fn different_payers_share_a_write_by_sending_one_scope() {
    let network = Network::node().await;
    for way in WAYS {
        let order =
            || network.call(way, "POST", &format!("/order-{way:?}"), "").header("x-api-key", "our team");
        let first = data(way, &order().buy().await);
        let others = order().paying(&network.payment(&Payer::random()).await);
        assert_eq!([data(way, &order().await), data(way, &others.await)], [first.clone(), first]);
    }
    assert_eq!(network.facilitator.transfers().len(), WAYS.len());
}

#[tokio::test]
async fn thirteen_stock_clients_of_one_wallet_make_one_write_and_two_wallets_make_two() {
    let world = World::start().await;
    let replicas = async |payer: &Payer, path: &str, gap_millis: u32| {
        let mut script = node_script("tests/clients/x402-replicas.js");
        let request = json!({"target_url": world.upstream.url(path), "method": "POST", "body": {"item": 7}});
        script
            .arg(format!("{}/proxy", world.gateway.url()))
            .arg(request.to_string())
            .arg(gap_millis.to_string());
        let replies = run(script.env("PRIVATE_KEY", payer.private_key())).await.json();
        assert_eq!(replies, json!(vec![&replies[0]; REPLICAS]));
        assert_eq!(replies[0]["status"], 200, "{replies}");
        replies[0]["body"].clone()
    };
    for (gap_millis, path, total) in [(0, "/at-once", 2), (300, "/slow/1000", 4)] {
        let (ann, bob) = (Payer::random(), Payer::random());
        let (anns, bobs) = tokio::join!(replicas(&ann, path, gap_millis), replicas(&bob, path, gap_millis));
        assert_ne!(anns, bobs);
        world.submit(path, json!({"item": 7})).await.assert_status(402);
        world.assert_calls_and_charges(total, total);
    }
}
