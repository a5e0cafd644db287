//! One payer's sessions cannot take every place or all the memory, and a clean stop answers their requests.

use futures_util::SinkExt;
use futures_util::future::select_all;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tollmesh_tests::*;

use super::{Key, Socket, buy};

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

#[tokio::test]
async fn one_key_with_a_limit_cannot_take_all_of_its_balances_sessions() {
    let world = World::with(|config| config.set("sessions.open", 4)).await;
    let key = Key::new(&world.gateway, 0.5).await;
    let url = key.url(&world.gateway, "model=data");
    let _held = [Socket::connect(&url).await.unwrap(), Socket::connect(&url).await.unwrap()];
    assert_eq!(Socket::connect(&url).await.unwrap_err(), 503);
    let bought = world.gateway.get("/ws").header("authorization", &key.owner).await.assert_status(200).json();
    Socket::connect(bought["connect_url"].as_str().unwrap()).await.unwrap();
}

#[tokio::test]
async fn an_idle_sessions_unfinished_message_gives_way_to_another_payers() {
    const KEY: &str = "sessions.buffer_size";
    let world = World::with(|config| config.set(KEY, "4MiB").set("sessions.ping_interval", "3s")).await;
    let (mut greedy, other) = (open(&world, &Payer::random()).await, Payer::random());
    greedy.send(Message::Frame(Frame::message(" ".repeat(3_000_000), OpCode::Data(Data::Text), false))).await;
    eventually("it is held", async || world.gateway.limit(KEY, "used").await > 2_500_000).await;

    let request = json!({"url": world.upstream.url("/a")}).to_string() + &" ".repeat(2_000_000);
    let is_served = async || {
        outlast(1).await;
        let mut socket = open(&world, &other).await;
        // It is closed while it sends, for as long as the other session counts as busy.
        socket.stream.send(request.clone().into()).await.is_ok() && socket.next().await.is_text()
    };
    assert_eq!(tokio::join!(greedy.close_code(), eventually("the other is served", is_served)).0, 1013);
    assert_eq!(world.upstream.calls(), 1);
}
