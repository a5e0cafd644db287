//! Sessions of coordinators that share a database.

use futures_util::future::join_all;
use tollmesh_tests::*;

use super::*;

#[tokio::test]
async fn a_token_that_is_used_on_two_coordinators_at_once_opens_one_session() {
    let cluster = Cluster::start(3).await;
    let host = |place: usize| cluster.coordinators[place].port().address().to_string();
    for _ in 0..5 {
        let url = buy(&cluster.coordinators[0], &Payer::random(), "model=time&minutes=1").await;
        let sockets =
            join_all([1, 2].map(async |place| Socket::connect(&url.replace(&host(0), &host(place))).await))
                .await;
        assert!(matches!(sockets[..], [Ok(_), Err(401)] | [Err(401), Ok(_)]), "{sockets:?}");
    }
}

#[tokio::test]
async fn another_coordinator_credits_the_rest_of_a_dead_ones_session() {
    let (mut cluster, payer) = (Cluster::start(2).await, Payer::random());
    let _socket = Socket::connect(&buy(&cluster.coordinators[0], &payer, "model=time&minutes=100").await)
        .await
        .unwrap();
    cluster.coordinators[0].kill();
    eventually("it is credited", async || cluster.coordinators[1].credit(&payer.address()).await > 0).await;
    assert!((95_000..=99_000).contains(&cluster.coordinators[1].credit(&payer.address()).await));
}

#[tokio::test]
async fn a_session_ends_if_its_coordinator_was_taken_for_dead() {
    let (mut cluster, payer) = (Cluster::start(2).await, Payer::random());
    let url = buy(&cluster.coordinators[0], &payer, "model=time&minutes=100").await;
    let mut socket = Socket::connect(&url).await.unwrap();
    cluster.coordinators[0].freeze().await;
    eventually("it is credited", async || cluster.coordinators[1].credit(&payer.address()).await > 0).await;
    cluster.coordinators[0].signal("CONT");
    assert_eq!(socket.close_code().await, 1013);
}
