//! One payer's sessions cannot take every place or all the memory, and a clean stop answers their requests.

use futures_util::future::select_all;
use serde_json::json;
use tollmesh_tests::*;

use super::{Socket, buy};

const TERMS: &str = "model=data&megabytes=1000";

async fn open(world: &World, payer: &Payer) -> Socket {
    Socket::connect(&buy(&world.gateway, payer, TERMS).await).await.unwrap()
}

#[tokio::test]
async fn one_payer_gets_three_quarters_of_the_sessions_and_its_idle_ones_give_way_with_credit() {
    let (world, greedy) = (World::with(|config| config.set("sessions.open", 4)).await, Payer::random());
    let mut idle = [open(&world, &greedy).await, open(&world, &greedy).await, open(&world, &greedy).await];
    world.gateway.get("/ws").buy_as(&greedy).await.assert_limit("sessions.open");
    let mut second = open(&world, &Payer::random()).await;

    let bought = world.gateway.get("/ws").signed_by(&Payer::random()).await.persist().await.json();
    let mut third = Socket::connect(bought["connect_url"].as_str().unwrap()).await.unwrap();
    assert_eq!(select_all(idle.iter_mut().map(|socket| Box::pin(socket.close_code()))).await.0, 1013);
    assert_eq!(world.gateway.credit(&greedy.address()).await, 119_000);
    for socket in [&mut second, &mut third] {
        assert_eq!(socket.fetch(&world.upstream.url("/a")).await["status"], 200);
    }
}

#[tokio::test]
async fn a_session_that_reads_no_replies_stays_within_the_budgets_and_leaves_room_for_others() {
    let budgets = |config: Config| {
        config
            .set("limits.in_flight_size", "16MiB")
            .set("sessions.buffer_size", "16MiB")
            .set("limits.upstream_timeout", "1h")
    };
    let world = World::with(budgets).await;
    let (mut greedy, before) = (open(&world, &Payer::random()).await, world.gateway.process().peak_memory());
    world.upstream.hold();
    for _ in 0..24 {
        greedy.send(json!({"url": world.upstream.url("/bytes/6000000")}).to_string()).await;
    }
    world.upstream.until_called(24).await;
    world.upstream.release();
    eventually("all are fetched", async || world.gateway.limit("limits.in_flight_size", "used").await == 0)
        .await;
    world.gateway.process().assert_within_budgets(before, 32);
    let mut other = open(&world, &Payer::random()).await;
    assert_eq!(other.fetch(&world.upstream.url("/bytes/1000000")).await["status"], 200);
}

#[tokio::test]
async fn a_clean_stop_answers_a_sessions_writes() {
    let mut world = World::with(|config| config.set("limits.upstream_timeout", "1h")).await;
    let mut socket = open(&world, &Payer::random()).await;
    world.upstream.hold();
    for id in 0..5 {
        socket
            .send(json!({"id": id, "url": world.upstream.url("/orders"), "method": "POST"}).to_string())
            .await;
    }
    world.upstream.until_called(5).await;
    let address = world.gateway.port().address();
    let reading = async {
        until_closed(address).await;
        world.upstream.release();
        for _ in 0..5 {
            assert_eq!(socket.json().await["status"], 200);
        }
        assert_eq!(socket.close_code().await, 1001);
    };
    tokio::join!(reading, world.gateway.stop());
}
