//! Whatever is done on several coordinators at once is done once.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn thirteen_callers_over_three_coordinators_cause_one_call_and_one_settlement() {
    let cluster = Cluster::start(3).await;
    let (challenge, payer) = (cluster.coordinators[0].challenge().await, Payer::random());
    for round in 1..=8 {
        let request = json!({"target_url": cluster.upstream.url(&format!("/slow/50/{round}")), "method": if round % 2 == 0 { "GET" } else { "POST" }});
        // Replicas may each sign a payment, or all bring one.
        let shared = payer.sign(&challenge);
        let payment = || if round <= 4 { payer.sign(&challenge) } else { shared.clone() };
        let callers = cluster.coordinators.iter().cycle().take(13);
        let replies =
            join_all(callers.map(|gateway| gateway.proxy(request.clone()).paying(&payment()).into_future()))
                .await;
        assert!(replies.iter().all(|reply| reply.assert_status(200).body == replies[0].body));
        for gateway in &cluster.coordinators {
            let call = gateway.proxy(request.clone());
            let repeat = if round % 2 == 0 { call.await } else { call.buy_as(&payer).await };
            assert_eq!(repeat.body, replies[0].body);
        }
        cluster.assert_calls_and_charges(round, round);
    }
}

#[tokio::test]
async fn one_payment_buys_one_request_even_after_its_run_is_over() {
    let cluster = Cluster::with(3, |config, _| config.set("limits.payment_window", "2s")).await;
    cluster.facilitator.forgive_duplicates();
    let payment = cluster.coordinators[0].payment().await;
    let statuses = async |tag: &str| {
        let fetch = |(n, gateway): (usize, &Daemon)| {
            gateway.fetch(&cluster.upstream.url(&format!("/{tag}{n}"))).ttl(0).paying(&payment).into_future()
        };
        let replies = join_all(cluster.coordinators.iter().cycle().take(12).enumerate().map(fetch)).await;
        [200, 402].map(|status| replies.iter().filter(|reply| reply.status == status).count())
    };
    assert_eq!(statuses("a").await, [1, 11]);
    let spent = "SELECT count(*) FROM tollmesh_runs WHERE payment IS NOT NULL AND keyed_until < now() AND NOT is_unfinished";
    eventually("its run is over", async || cluster.database.query(spent).await == "1").await;
    outlast(2).await;
    assert_eq!(statuses("b").await, [0, 12]);
    cluster.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_balances_last_cent_is_spent_once() {
    let cluster = Cluster::with(3, |config, _| config.set("payments.request_price", "0.01")).await;
    for (round, (usd, requests)) in [("0.01", 1), ("0.01", 1), ("0.2", 20)].into_iter().enumerate() {
        let bearer = balance(&cluster.coordinators[round], usd).await;
        let fetch = |(n, gateway): (usize, &Daemon)| {
            gateway
                .fetch(&cluster.upstream.url(&format!("/{round}-{n}")))
                .header("authorization", &bearer)
                .into_future()
        };
        let replies = join_all(cluster.coordinators.iter().cycle().take(60).enumerate().map(fetch)).await;
        assert_eq!(
            [200, 402].map(|status| replies.iter().filter(|reply| reply.status == status).count()),
            [requests, 60 - requests]
        );
        assert_eq!(left(&cluster.coordinators[2 - round], &bearer).await, 0);
    }
    cluster.assert_calls_and_charges(22, 3);
}

#[tokio::test]
async fn a_refresh_on_one_replaces_the_copy_on_another() {
    let cluster = Cluster::start(2).await;
    let [one, other] = [0, 1].map(|place| cluster.coordinators[place].fetch(&cluster.upstream.url("/a")));
    assert_eq!(one.buy().await.data(), other.send().await.data());
    assert_eq!(one.ttl(0).buy().await.data()["call"], 2);
    eventually("the other has the new reply", async || other.send().await.data()["call"] == 2).await;
    cluster.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn copies_of_dev_share_a_database_and_its_sandbox() {
    let (database, upstream) = (Postgres::start().await, Upstream::start().await);
    let mut devs =
        [(); 2].map(|()| Daemon::new(Program::Dev, "").with_arguments(&["--database-url", &database.url()]));
    join_all(devs.iter_mut().map(Daemon::start)).await;
    let payment = devs[0].payment().await;
    let replies = join_all(
        devs.iter().map(|dev| dev.submit(&upstream.url("/a"), json!(1)).paying(&payment).into_future()),
    )
    .await;
    assert_eq!((replies[0].data(), upstream.calls()), (replies[1].data(), 1));
    assert_eq!(devs[1].get("/nodes").await.json()["total"], 4);
}
