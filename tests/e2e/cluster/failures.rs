//! A coordinator dies or freezes, or the database goes away.

use super::*;

#[tokio::test]
async fn a_dead_coordinators_runs_are_answered_by_another() {
    let mut cluster = Cluster::start(2).await;
    let calls = |gateway: &Daemon| {
        let url = |path| cluster.upstream.url(path);
        [
            gateway.fetch(&url("/read")),
            gateway.submit(&url("/write"), json!(1)),
            gateway.submit(&url("/settling"), json!(1)),
        ]
    };
    let ([read, write, settling], elsewhere) =
        (calls(&cluster.coordinators[0]), calls(&cluster.coordinators[1]));
    let (challenge, payer) = (cluster.coordinators[0].challenge().await, Payer::random());
    cluster.upstream.hold();
    let _sent = [read, write].map(|call| call.paying(&payer.sign(&challenge)).spawn());
    cluster.upstream.until_called(2).await;
    cluster.facilitator.on_settle(Settle::LandSlowly(TIMEOUT));
    let _settling = settling.paying(&payer.sign(&challenge)).spawn();
    eventually("it is settling", async || cluster.facilitator.settle_calls() == 3).await;
    cluster.coordinators[0].kill();
    cluster.facilitator.on_settle(Settle::Land);
    cluster.upstream.release();

    let [read, write, settling] = elsewhere;
    read.persist().await.assert_status(200);
    write.paying(&payer.sign(&challenge)).persist().await.assert_error(502, "outcome_unknown");
    settling.paying(&payer.sign(&challenge)).persist().await.assert_status(200);
    assert_eq!(["/read", "/write", "/settling"].map(|path| cluster.upstream.calls_to(path)), [2, 1, 1]);
    assert_eq!(cluster.facilitator.paid_by(&payer.address()), 3 * PRICE);
}

#[tokio::test]
async fn a_read_that_a_dead_coordinator_was_settling_is_bought_by_another_payer() {
    let mut cluster = Cluster::start(2).await;
    let [first, second] =
        [0, 1].map(|place| cluster.coordinators[place].fetch(&cluster.upstream.url("/read")));
    let bearer = cluster.coordinators[1].bearer("1").await;
    let payment = cluster.coordinators[0].payment_of(&Payer::random()).await;
    cluster.facilitator.on_settle(Settle::LandSlowly(TIMEOUT));
    let _settling = first.paying(&payment).spawn();
    eventually("it is settling", async || cluster.facilitator.settle_calls() == 2).await;
    cluster.coordinators[0].kill();
    cluster.facilitator.on_settle(Settle::Fail);
    second.header("authorization", &bearer).await.assert_status(200);
}

#[tokio::test]
async fn a_coordinator_that_was_frozen_past_its_lease_cannot_change_what_others_decided() {
    let payer = Payer::random();
    let mut cluster = Cluster::start(2).await;
    let [frozen, other] =
        [0, 1].map(|place| cluster.coordinators[place].submit(&cluster.upstream.url("/order"), json!(1)));
    let proof = cluster.coordinators[0].payment_of(&payer).await;
    cluster.upstream.hold();
    let waiting = frozen.paying(&cluster.coordinators[0].payment_of(&payer).await).spawn();
    cluster.upstream.until_called(1).await;
    cluster.coordinators[0].freeze().await;
    cluster.upstream.release();
    other.paying(&proof).persist().await.assert_error(502, "outcome_unknown");

    // It wakes to find the upstream's answer, which it must neither record nor show.
    cluster.coordinators[0].signal("CONT");
    assert_ne!(waiting.await.unwrap().unwrap().status, 200);
    for call in [frozen, other] {
        call.paying(&proof).persist().await.assert_error(502, "outcome_unknown");
    }
    cluster.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn without_the_database_cached_replies_are_served_and_nothing_is_charged() {
    let mut cluster = Cluster::start(1).await;
    let gateway = Client::new(cluster.coordinators[0].url());
    let (cached, new) =
        (gateway.fetch(&cluster.upstream.url("/cached")), gateway.fetch(&cluster.upstream.url("/new")));
    let (first, bearer, payment) =
        (cached.buy().await, balance(&gateway, "1").await, gateway.payment().await);
    cluster.database.crash().await;

    for call in [
        new.clone(),
        new.paying(&payment),
        new.header("authorization", &bearer),
        gateway.post("/balance?usd=1", ""),
        gateway.get("/ws"),
    ] {
        let refusal = call.await;
        refusal.assert_error(503, "journal_unavailable");
        assert!(refusal.header("retry-after").is_some());
    }
    for call in [cached.clone(), cached.paying(&payment), cached.header("authorization", &bearer)] {
        assert_eq!(call.await.assert_status(200).body, first.body);
    }
    cluster.assert_calls_and_charges(1, 2);

    cluster.database.resume().await;
    new.paying(&payment).persist().await.assert_status(200);
    assert_eq!((cached.await.body, left(&gateway, &bearer).await), (first.body, 1000 * PRICE));
    cluster.assert_calls_and_charges(2, 3);
    assert!(!cluster.coordinators[0].stop().await.stderr.contains(Postgres::PASSWORD));
}

#[tokio::test]
async fn a_dead_coordinators_write_is_not_sent_again_for_the_payment_that_bought_it() {
    let mut cluster = Cluster::start(2).await;
    let payment = cluster.coordinators[0].payment().await;
    let [dying, other] = [0, 1].map(|place| {
        cluster.coordinators[place].submit(&cluster.upstream.url("/order"), json!(1)).paying(&payment)
    });
    cluster.upstream.hold();
    let _sent = dying.spawn();
    cluster.upstream.until_called(1).await;
    cluster.coordinators[0].kill();
    cluster.upstream.release();
    // It waits, so it sees the run in the moment when that has no owner and has not been ended yet.
    other.persist().await.assert_error(502, "outcome_unknown");
    cluster.assert_calls_and_charges(1, 1);
}
